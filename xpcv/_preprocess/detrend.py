"""Taking a polynomial off each row."""

import functools
from dataclasses import dataclass

from .._ground import checks
from .._ground.libraries import Array
from .._ground.storage import public
from .base import Given, Made, Step
from .scatter import cell_sizes, detrended


@public("xpcv.preprocess")
@dataclass(unsafe_hash=True)
class Detrend(Step):
    """Each row less its least-squares polynomial in the wavelength, or in the columns' numbers.

    Parameters
    ----------
    degree : int, default 2
    """

    degree: int = 2

    _tag, _keys, _spelling = "detrend", ("degree",), "detrend[:DEGREE]"
    _role, _is_linear, _takes_pairs = "scatter", True, True

    def __post_init__(self) -> None:
        checks.count("degree", self.degree, 0)

    def _apply(self, x: Array, given: Given) -> Made:
        sizes = functools.partial(cell_sizes, given.runtime, x)
        return Made(detrended(x, self.degree, given), lambda: sizes() * (self.degree + 1))
