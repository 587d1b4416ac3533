"""Thin faces on the library. Each is imported only when it is used."""
