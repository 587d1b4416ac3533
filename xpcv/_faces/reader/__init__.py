"""Reading tables of spectra as laboratories keep them."""

from .dataset import Dataset, read_dataset
from .request import Request

__all__ = ["Dataset", "Request", "read_dataset"]
