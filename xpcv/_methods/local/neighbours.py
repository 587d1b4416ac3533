"""The library's rows behind a prediction."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.libraries import Array, to_host
from ..._ground.storage import public
from ..._inputs.inputs import Labels
from ..result import Columns, Result


def _named(names: Any, positions: np.ndarray) -> np.ndarray:
    return positions if names is None else np.fromiter(names, object, len(names))[positions]


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Neighbours(Result):
    """The k library rows that each new row's model is fitted to, the nearest first.

    Its table has a line for each pair. Plot kinds: ``"distances"``.

    Attributes
    ----------
    rows : int array (m, k)
        Positions in the library.
    distances : array (m, k)
    weights : array (m, k)
        In the fit; each row's largest is 1.
    """

    rows: Array
    distances: Array
    weights: Array
    _labels: Labels = field(kw_only=True)  # of the new rows
    _library: Labels = field(kw_only=True)

    @property
    def ids(self) -> np.ndarray:
        """(m, k) the labels of those rows, or their positions, as a NumPy array."""
        return _named(self._library.rows, to_host(self.rows))

    def _title(self) -> str:
        m, k = self.rows.shape
        return f"The {checks.counted(k, 'neighbour')} of {checks.counted(m, 'row')}"

    def _columns(self) -> Columns:
        m, k = self.rows.shape
        return {
            "row": _named(self._labels.rows, np.repeat(np.arange(m), k)),
            "neighbour": self.ids.ravel(),
            "distance": to_host(self.distances).ravel(),
            "weight": to_host(self.weights).ravel(),
        }
