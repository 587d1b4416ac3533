"""Multiplicative scatter correction."""

from dataclasses import dataclass
from typing import Any

from .._ground.storage import public
from .scatter import Rescaling


@public("xpcv.preprocess")
@dataclass(eq=False)
class MSC(Rescaling):
    """Multiplicative scatter correction: each row is regressed on a reference, and then loses
    the offset and the slope.

    Parameters
    ----------
    reference : array (p,), optional
        By default the mean of the training rows: each fold's under ``preprocess=``, or those
        given to ``fit``. Called with neither, it takes the mean of the rows at hand, which
        **leaks** held-out rows into training and differs from one call to the next.

    Attributes
    ----------
    reference_ : NumPy array (p,)
        What ``fit`` learned.
    """

    reference: Any = None

    _tag = _spelling = "msc"

    _degree = 0
