"""Models of an X with missing cells: fitting them, and scoring rows that have gaps."""
