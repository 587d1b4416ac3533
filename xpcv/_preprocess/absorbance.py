"""From reflectance or transmittance to absorbance."""

from dataclasses import dataclass

from .._ground.libraries import Array
from .._ground.storage import public
from .base import Given, Made, Step


@public("xpcv.preprocess")
@dataclass(unsafe_hash=True)
class Absorbance(Step):
    """-log10 of a reflectance or transmittance. Percentages only shift it by -2. Gaps stay."""

    _tag = _spelling = "absorbance"
    _role, _takes_gaps = "logarithm", True
    _fix = "it needs values above 0, so correct the cell, or cut that range first"

    def _apply(self, x: Array, given: Given) -> Made:
        return Made(-given.runtime.xp.log10(x))
