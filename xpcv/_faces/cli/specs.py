"""The small languages of ``--cv``, ``--preprocess`` and ``--select``."""

import argparse
import functools
import re
from collections.abc import Callable
from typing import Any

from ... import selectors
from ..._preprocess.grids import AUTO
from ..._preprocess.registry import steps_of
from ..._splitting.splitters import Bootstrap, KFold, MonteCarlo, Venetian

SPLITS = "a number of shuffled folds, loo, venetian:K, blocks:K, montecarlo:N or bootstrap:N"
SELECTORS = (
    "intervals[:N[,backward]], uve[:N], cars[:RUNS], eliminate[:RATIO] or sparse:KEEP,KEEP,..."
)


def _for_argparse(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """Otherwise it would hide the reason."""

    @functools.wraps(parse)
    def checked(text: str) -> Any:
        try:
            return parse(text)
        except (ValueError, TypeError) as error:
            raise argparse.ArgumentTypeError(str(error).rstrip(".")) from None

    return checked


@_for_argparse
def split(text: str) -> Any:
    text = text.lower()
    if text in ("loo", "reuse"):
        return text
    if text.isdecimal():
        return int(text)
    kinds: dict[str, Any] = {
        "venetian": Venetian,
        "blocks": lambda k: KFold(k, shuffle=False),
        "montecarlo": MonteCarlo,
        "bootstrap": Bootstrap,
    }
    match = re.fullmatch(r"([a-z]+):(\d+)", text)
    if match is None or match[1] not in kinds:
        raise ValueError(f"{text!r} is not {SPLITS}")
    return kinds[match[1]](int(match[2]))


@_for_argparse
def steps(text: str) -> str:
    """Checked, but kept as it was typed: that is the candidate's name."""
    if text != AUTO:
        steps_of(text)
    return text


@_for_argparse
def counts(text: str) -> Any:
    if not re.fullmatch(r"\d+(,\d+)*", text):
        raise ValueError(f"{text!r} is not a whole number, or a list of them")
    return [int(word) for word in text.split(",")] if "," in text else int(text)


@_for_argparse
def sharpness(text: str) -> list[float | None]:
    return [None if word == "equal" else float(word) for word in text.split(",")]


@_for_argparse
def selector(text: str) -> Any:
    text = text.lower()
    if match := re.fullmatch(r"intervals(?::(\d+)(?:,(forward|backward))?)?", text):
        return selectors.Intervals(int(match[1] or 20), match[2] or "forward")
    if match := re.fullmatch(r"(uve|cars)(?::(\d+))?", text):
        kind = selectors.UVE if match[1] == "uve" else selectors.CARS
        return kind(int(match[2])) if match[2] else kind()
    if match := re.fullmatch(r"eliminate(?::(\d*\.?\d+))?", text):
        return selectors.Eliminate(float(match[1])) if match[1] else selectors.Eliminate()
    if match := re.fullmatch(r"sparse:(\d+(?:,\d+)*)", text):
        return selectors.Sparse([int(word) for word in match[1].split(",")])
    raise ValueError(f"{text!r} is not {SELECTORS}")
