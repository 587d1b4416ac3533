"""Logarithms of concentrations."""

import math
from dataclasses import dataclass
from typing import Any

from .._ground import checks
from .._ground.libraries import Array, Namespace
from .._ground.storage import public
from .base import Given, Made, Step
from .half_minimum import least_positive
from .learning import Learning


@public("xpcv.preprocess")
@dataclass(eq=False)
class Log(Learning):
    """The logarithm to base 10. Gaps stay.

    Parameters
    ----------
    generalised : bool, default False
        Take log10((x + sqrt(x**2 + c**2)) / 2), as MetaboAnalyst does, which is finite for any x.
        It learns c: a tenth of the training rows' smallest magnitude but 0.
    """

    generalised: bool = False

    _tag, _keys, _spelling = "log", ("generalised",), "log[:generalised]"
    _role, _takes_gaps = "logarithm", True
    _fix = (
        "it needs values above 0, so fill zeros by HalfMinimum(zeros=True), spelt halfmin:zeros, "
        "or use Log(generalised=True), spelt log:generalised"
    )

    def __post_init__(self) -> None:
        checks.flag("generalised", self.generalised)

    @property
    def _learns(self) -> bool:
        return self.generalised

    def _saved(self) -> dict[str, Any]:
        return super()._saved() if self._learns else Step._saved(self)

    def _learn(self, x: Array, weights: Array, xp: Namespace) -> Array:
        least = least_positive(xp.abs(x), weights, xp)
        return xp.broadcast_to(xp.min(least, axis=-1, keepdims=True) / 10, least.shape)

    def _apply(self, x: Array, given: Given) -> Made:
        xp = given.runtime.xp
        if not self.generalised:
            return Made(xp.log10(x))
        offset = self._reference(x, given)
        return Made(xp.asinh(x / offset) / math.log(10) + xp.log10(offset / 2))
