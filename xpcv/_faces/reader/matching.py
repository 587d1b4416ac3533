"""Pairing the rows of X with those of the responses' own sheet."""

import re

import numpy as np

from ..._ground import checks
from .sheet import Sheet
from .words import fold


def _key(label: str) -> str:
    """An id without its case, spacing, leading zeros, or the ending of an instrument's file."""
    name = re.sub(r"\.(mzx?ml|raw|cdf|wiff|d)$", "", fold(label))
    return re.sub(r"(?<![\d.,])0+(?=\d)", "", name)


def share_in(ids: list[str], others: list[str]) -> float:
    """Of the ``ids``, that are among the others."""
    known = set(others)
    if not known.isdisjoint(ids):
        return float(np.mean([sample in known for sample in ids]))
    known = set(map(_key, others))
    return float(np.mean([_key(sample) in known for sample in ids]))


def row_order(
    main: Sheet,
    rows: np.ndarray,
    ids: list[str] | None,
    other: Sheet,
    other_ids: list[str] | None,
    match: str | None,
    gaps: bool | None,
) -> tuple[np.ndarray, str]:
    """For each of the ``rows`` of X, its row in the other sheet; with ``gaps``, -1 for none."""
    if ids is None or other_ids is None or match == "order":
        if match == "id":
            raise ValueError(
                f"--match id needs ids in both {main.source} and {other.source}; name "
                "them with --id."
            )
        if other.n != main.n:
            raise ValueError(
                f"{main.source} has {main.n} samples but {other.source} has {other.n}; make "
                "them the same."
            )
        return rows, "by their order"
    for key in (str, _key):
        every, theirs = list(map(key, ids)), list(map(key, other_ids))
        if every == theirs:
            return rows, "by id"
        ours, place = [every[row] for row in rows], {label: i for i, label in enumerate(theirs)}
        missing = [ids[row] for row in rows if every[row] not in place]
        is_clear = len(place) == len(theirs) and (key is str or len(set(every)) == len(set(ids)))
        may_lack = key is _key and gaps and 2 * len(missing) < len(rows)
        if is_clear and (not missing or may_lack):
            spare = len(place.keys() - set(ours))
            how = "by id" + f"; {spare} with no spectrum left out" * bool(spare)
            return np.array([place.get(label, -1) for label in ours]), how
    cause = f"has no id {checks.listing(missing, 3)}" if missing else "repeats an id"
    fixes = ["correct the ids"] + ["pass --match order"] * (other.n == main.n)
    if is_clear and gaps is False and 2 * len(missing) < len(rows):
        fixes.append(
            f"leave {checks.counted(len(missing), 'sample')} out of the fit with --missing skip"
        )
    raise ValueError(
        f"{other.source}: it {cause}, so its rows cannot be matched to those of X; "
        f"{', or '.join(fixes)}."
    )
