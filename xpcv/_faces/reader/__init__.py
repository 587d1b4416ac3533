"""Reading tables of spectra as laboratories keep them."""

from .dataset import Dataset, read_dataset
from .request import TableRequest

__all__ = ["Dataset", "TableRequest", "read_dataset"]
