"""A model fitted to all rows, and what it says of new ones."""
