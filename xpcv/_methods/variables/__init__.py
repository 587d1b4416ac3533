"""Choosing variables: the calibration sets, what a search may ask of them, and the selectors."""
