"""Reading tables of spectra as laboratories keep them."""

from .dataset import Dataset, Request, read_dataset

__all__ = ["Dataset", "Request", "read_dataset"]
