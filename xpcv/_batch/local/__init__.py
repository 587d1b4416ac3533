"""A model for each row, of its nearest rows in a library: the library, its search and the fits."""
