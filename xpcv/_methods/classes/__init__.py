"""Discriminant analysis: regression on one-hot labels, and a rule that picks the class."""
