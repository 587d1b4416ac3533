"""The one description of a batch: all that differs from one of its models to the next."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._engine.kinds import Kind
from .._splitting.splits import Splits
from .._splitting.subsets import Subsets


def _trimmed(positions: np.ndarray) -> tuple[np.ndarray, slice]:
    """Positions counted from the lowest, and the span of the table that they point into."""
    low = int(positions.min())
    return positions - low, slice(low, int(positions.max()) + 1)


@dataclass
class Batch(Splits):
    """Each split's weights and test rows; and if they differ, its variables, y, count and options.

    A *bundle* is a run of splits that share a matrix: that of one subset of the variables, or the
    one that their preprocessing has made of one training set.
    """

    subsets: Subsets | None = None  # of the variables, which many splits share
    subset_of: np.ndarray | None = None  # (S,)
    recipe_of: np.ndarray | None = None  # (S,) positions in the problem's stack of recipes
    orders: np.ndarray | None = None  # (V, n) the row of y that each row of X is paired with
    order_of: np.ndarray | None = None  # (S,)
    components: np.ndarray | None = None  # (S,) for the tasks that take one count of each model
    kind: Kind | None = None  # in place of the problem's

    @classmethod
    def of(cls, splits: Splits, **differences: Any) -> "Batch":
        if isinstance(splits, Batch):
            return splits.replace(**differences) if differences else splits
        fields = {field.name: getattr(splits, field.name) for field in dataclasses.fields(splits)}
        return cls(**fields, **differences)

    def __getitem__(self, which: np.ndarray | slice) -> Self:
        """Workers are sent only the subsets and orders that their splits use."""
        part = super().__getitem__(which)
        if self.subsets is not None and self.subset_of is not None:
            part.subset_of, used = _trimmed(self.subset_of[which])
            part.subsets = self.subsets.part(used)
        if self.orders is not None and self.order_of is not None:
            part.order_of, used = _trimmed(self.order_of[which])
            part.orders = self.orders[used]
        part.recipe_of = None if self.recipe_of is None else self.recipe_of[which]
        part.components = None if self.components is None else self.components[which]
        part.kind = self.kind and self.kind.with_options(lambda option: option[which])
        return part

    @classmethod
    def for_recipes(cls, splits: Splits, count: int | None) -> "Batch":
        """The splits under each of so many stacked recipes; with None, as they are."""
        if count is None:
            return cls.of(splits)
        recipe_of, which = np.divmod(np.arange(count * len(splits)), len(splits))
        return cls.of(splits[which], recipe_of=recipe_of)

    def column_factors(self) -> np.ndarray | None:
        """(S, p), or None if every split takes the columns as they are."""
        return None if self.subsets is None else self.subsets.masks[self.subset_of]

    def subset_sizes(self) -> np.ndarray:
        assert self.subsets is not None
        return self.subsets.sizes[self.subset_of]

    def starts_of_training_sets(self) -> np.ndarray:
        """The splits whose training rows, or y, differ from those of the split before."""
        differs = np.ones(len(self), bool)
        differs[1:] = (self.changed[1:] != self.changed[:-1]).any(axis=1)
        if self.weights is not None:
            differs[1:] |= (self.weights[1:] != self.weights[:-1]).any(axis=1)
        if self.order_of is not None:
            differs[1:] |= self.order_of[1:] != self.order_of[:-1]
        return np.flatnonzero(differs)

    def bundle(self, by_rows: bool = False) -> int:
        """The most K such that each K splits in turn have one subset or recipe, or one training
        set."""
        if by_rows:
            starts = self.starts_of_training_sets()
        elif (owners := self.recipe_of if self.subset_of is None else self.subset_of) is None:
            return 1
        else:
            starts = np.flatnonzero(owners[1:] != owners[:-1]) + 1
        return int(np.gcd.reduce(starts, initial=len(self)))

    def bundled_subsets(self) -> Subsets:
        """One for each bundle."""
        assert self.subsets is not None and self.subset_of is not None
        return self.subsets.part(self.subset_of[:: self.bundle()])

    def y_orders(self) -> np.ndarray | None:
        """(S, n), or None if every split takes y as it is."""
        return None if self.orders is None else self.orders[self.order_of]

    def y_rows(self, rows: np.ndarray) -> np.ndarray:
        """The rows of y that go with each split's ``rows`` (S, .) of X. Padding gives any."""
        if self.orders is None or self.order_of is None:
            return np.maximum(rows, 0)
        return self.orders[self.order_of[:, None], rows]
