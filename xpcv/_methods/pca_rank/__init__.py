"""Choosing the number of principal components (Camacho & Ferrer 2014)."""
