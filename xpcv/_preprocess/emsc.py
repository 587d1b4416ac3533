"""Extended multiplicative scatter correction."""

from dataclasses import dataclass
from typing import Any

from .._ground import checks
from .._ground.storage import public
from .scatter import Rescaling


@public("xpcv.preprocess")
@dataclass(eq=False)
class EMSC(Rescaling):
    """``MSC`` that also takes off a polynomial in the wavelength. Degree 0 is MSC.

    Parameters
    ----------
    degree : int, default 2
    reference : array (p,), optional
        As in ``MSC``.
    """

    degree: int = 2
    reference: Any = None

    _tag, _keys, _spelling = "emsc", ("degree",), "emsc[:DEGREE]"

    def __post_init__(self) -> None:
        checks.count("degree", self.degree, 0)

    @property
    def _degree(self) -> int:
        return self.degree
