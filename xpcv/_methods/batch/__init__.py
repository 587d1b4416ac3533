"""Fitting a batch of models: choosing the form, cutting chunks, and checking accuracy."""
