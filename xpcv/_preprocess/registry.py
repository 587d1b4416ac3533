"""Every step of xpcv's own, by its type in a model file and by its word on the command line."""

import re
from typing import Any

from .base import Step
from .chain import Chain
from .msc import MSC
from .savitzky_golay import SavitzkyGolay
from .snv import SNV

STEPS: tuple[type[Step], ...] = (SNV, MSC, SavitzkyGolay)
BY_TAG = {step._tag: step for step in STEPS}
_BY_WORD = {re.split(r"[:\[]", step._spelling)[0]: step for step in STEPS}
_NO_STEP = ("none", "raw")
SPELLINGS = f"none, {', '.join(step._spelling for step in STEPS)}, or several joined by +"


def _parts(text: str) -> list[tuple[str, str, str]]:
    return [part.partition(":") for part in text.lower().replace(" ", "").split("+")]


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
