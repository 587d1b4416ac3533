"""Repeated double cross-validation (Filzmoser et al. 2009)."""
