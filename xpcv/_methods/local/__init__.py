"""Local PLS: a model for each new row, fitted to its nearest rows in a library."""
