"""The validation methods, each with its result type."""
