"""Which rows each model trains on and tests, and which rows are one sample."""
