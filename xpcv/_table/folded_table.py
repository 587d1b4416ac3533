"""A multiway X that cannot be unfolded without a copy, such as a slice. Only its blocks are."""

import math
from typing import Any

import numpy as np

from .._ground.libraries import Array, Place
from .table import Table


def is_strided(X: Any) -> bool:
    if hasattr(X, "is_contiguous"):  # PyTorch
        return not X.is_contiguous()
    return not getattr(getattr(X, "flags", None), "c_contiguous", True)


class FoldedTable(Table):
    def _stored(self, source: Any) -> Any:
        return source

    def _is_plain(self) -> bool:
        return False

    def _unfolded(self, part: Any) -> Any:
        return part.reshape(part.shape[0], math.prod(part.shape[1:]))

    def _read(self, rows: slice, columns: slice) -> Array:
        place, (start, stop, step) = Place.of(self.source), columns.indices(self.p)
        with place.active():
            if step > 1:
                cells = np.unravel_index(np.arange(start, stop, step), self.sample_shape)
                return self.runtime.array(self.source[(rows, *map(place.put, cells))])
            width = self.p // self.sample_shape[0]  # of one slab of the first mode
            first = start // width
            part = self._unfolded(self.source[rows, first : -(-stop // width)])
        return self.runtime.array(part[:, start - first * width : stop - first * width])

    def _read_rows(self, index: np.ndarray) -> Array:
        place = Place.of(self.source)
        with place.active():
            return self.runtime.array(self._unfolded(self.source[place.put(index)]))
