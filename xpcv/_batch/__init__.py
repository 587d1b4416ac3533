"""Running many models as one batch: the checked problem, the forms, chunks and the solver."""
