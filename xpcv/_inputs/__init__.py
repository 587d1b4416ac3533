"""Checks of array arguments, and their labels."""
