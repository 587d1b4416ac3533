"""Every step of xpcv's own, by its type in a model file and by its word on the command line."""

import re
from typing import Any

from .absorbance import Absorbance
from .asymmetric_baseline import AsymmetricBaseline
from .base import Step
from .chain import Chain, flattened
from .cut import Cut
from .detrend import Detrend
from .emsc import EMSC
from .gap_derivative import GapDerivative
from .half_minimum import HalfMinimum
from .log import Log
from .msc import MSC
from .pds import PDS
from .pqn import PQN
from .resample import Resample
from .savitzky_golay import SavitzkyGolay
from .snv import SNV
from .total_sum import TotalSum

STEPS: tuple[type[Step], ...] = (
    SNV,
    MSC,
    EMSC,
    Detrend,
    SavitzkyGolay,
    GapDerivative,
    AsymmetricBaseline,
    Resample,
    Cut,
    Absorbance,
    Log,
    TotalSum,
    PQN,
    HalfMinimum,
    PDS,
)
BY_TAG = {step._tag: step for step in STEPS}
_BY_WORD = {re.split(r"[:\[]", step._spelling)[0]: step for step in STEPS if step._spelling}
_NO_STEP = ("none", "raw")
SPELLINGS = (
    f"none, {', '.join(step._spelling for step in _BY_WORD.values())}, or several joined by +"
)


def _parts(text: str) -> list[tuple[str, str, str]]:
    return [part.partition(":") for part in re.split(r"(?<!\de)\+", text.lower().replace(" ", ""))]


def is_spelt_as_steps(text: str) -> bool:
    return all(word in _BY_WORD or word + colon in _NO_STEP for word, colon, _ in _parts(text))


def steps_of(text: str) -> Any:
    """The step or the ``Chain`` that the text spells, or None."""
    if not is_spelt_as_steps(text):
        raise ValueError(f"{text!r} is not {SPELLINGS}")
    try:
        steps = [
            _BY_WORD[word]._from_words(words.split(",") if colon else [])
            for word, colon, words in _parts(text)
            if word not in _NO_STEP
        ]
    except ValueError as error:
        raise ValueError(f"{text!r} is no step: {error}") from None
    return Chain(*steps) if len(steps) > 1 else next(iter(steps), None)


def name_of(step: Any) -> str:
    if isinstance(step, Step):
        return step._spelt()
    return getattr(step, "__name__", None) or type(step).__name__


def spelling_of(recipe: Any) -> str:
    """The inverse of ``steps_of``. Others' steps go by their names."""
    return "+".join(map(name_of, () if recipe is None else flattened(recipe))) or _NO_STEP[0]
