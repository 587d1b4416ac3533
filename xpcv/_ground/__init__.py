"""Input checks, splits, backend choice and running work in chunks."""
