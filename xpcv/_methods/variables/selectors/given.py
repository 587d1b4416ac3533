"""Subsets that the user brings."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._ground.libraries import to_host
from ...._ground.storage import public
from ...._inputs.labelled import values_of
from ..trials import Path, Trials


@public("xpcv.selectors")
@dataclass(frozen=True, eq=False, repr=False)
class Subsets:
    """Given subsets, such as a genetic algorithm's population, each at its lowest error.

    Parameters
    ----------
    masks : bool array (M, p)
        Zeros and ones do too. Columns go by position.
    """

    masks: Any

    def __post_init__(self) -> None:
        masks = to_host(values_of(self.masks))
        if masks.ndim != 2 or 0 in masks.shape or masks.dtype.kind not in "biuf":
            raise ValueError(
                f"masks has shape {masks.shape} and dtype {masks.dtype}; pass a row of True or "
                "False for each subset, (M, p)."
            )
        if masks.dtype != bool and not np.isin(masks, (0, 1)).all():
            raise ValueError(
                f"masks has the value {masks[~np.isin(masks, (0, 1))][0]}; pass True or False for "
                "each variable, not positions."
            )
        object.__setattr__(self, "masks", masks.astype(bool))

    def __repr__(self) -> str:
        return f"Subsets({len(self.masks):,} masks)"

    def search(self, trials: Trials) -> Path:
        """Score them all, as one batch."""
        if self.masks.shape[1] != trials.n_variables:
            raise ValueError(
                f"masks has {self.masks.shape[1]:,} columns, but X has {trials.n_variables:,} "
                "variables; pass True or False for each."
            )
        return Path(self.masks)
