"""Ways to draw splits. Each also works as the ``cv=`` of scikit-learn."""

import abc
import contextlib
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._ground import checks, memory
from .._ground.libraries import to_host
from .._ground.runtime import Runtime
from .._ground.spelling import ArgumentError
from .._ground.storage import public
from .._inputs import inputs
from .._table.sparse_table import as_table
from .._table.table import Table
from .rows import Rows
from .splits import PAD, Splits


def _deal(order: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Give the unit at ``order[:, i]`` the fold ``folds[:, i]``."""
    labels = np.empty(order.shape, np.int64)
    labels[np.arange(len(order))[:, None], order] = folds
    return labels


@contextlib.contextmanager
def _table_if_numeric(X: Any) -> Iterator[Table | None]:
    """What scikit-learn splits may be anything that the first step of a pipeline takes."""
    try:
        X = inputs.predictors(X)
    except (TypeError, ValueError):
        X = None
    if X is None:
        yield None
        return
    runtime = Runtime.choose(X, None)
    with runtime.active():
        yield as_table(X, runtime)


class Splitter(abc.ABC):
    rng: Any = None

    @abc.abstractmethod
    def _draw(self, rows: Rows, rng: np.random.Generator, name: str) -> Splits: ...

    @abc.abstractmethod
    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of splits."""

    def get_metadata_routing(self) -> Any:
        """Ask scikit-learn for ``groups``, which it would otherwise keep back under routing."""
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        request.split.add_request(param="groups", alias=True)
        return request

    def split(
        self, X: Any, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield (train, test) row numbers. With no ``rng`` of its own a splitter uses seed 0.

        ``groups`` is as in ``cross_validate``: by default replicates are found, and kept together.
        """
        n = X.shape[0] if hasattr(X, "shape") else len(X)
        labels = inputs.Labels.of(X, y).rows
        values, target, classes = None, None, False
        if y is not None:
            values = to_host(inputs.aligned("y", y, labels)).reshape(n, -1)
            target, classes = values[:, 0], values.dtype.kind != "f"
            if classes:
                values, target = None, inputs.row_labels("y", target, n)[1]
        with _table_if_numeric(X) as table:
            rows = Rows(n, None, target, classes, labels).grouped(groups, table, values)[0]
        rng = checks.generator(0 if self.rng is None else self.rng)
        splits = self._draw(rows, rng, "cv")
        for i in range(len(splits)):
            counts = splits[i : i + 1].training_weights()[0].astype(np.intp)
            yield np.repeat(np.arange(n), counts), splits.test[i][splits.test[i] != PAD]


class Partitioner(Splitter):
    k: int

    @abc.abstractmethod
    def _label(self, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        """Folds of the units, (repeats, units)."""

    def _draw(self, rows: Rows, rng: np.random.Generator, name: str) -> Splits:
        rows.require_folds(name, self.k)
        size = 48.0 * rows.n * self.get_n_splits() / self.k
        memory.require_on_host(f"Drawing {name}", size, "use fewer repeats")
        return Splits.from_labels(rows.spread(self._label(rows, rng)), self.k)


@public()
@dataclass(frozen=True)
class KFold(Partitioner):
    """``k`` folds that differ in size by at most one row, or one group.

    Parameters
    ----------
    k : int
    shuffle : bool, default True
        False gives consecutive blocks of rows.
    repeats : int, default 1
        How many times to draw the folds anew.
    stratify : bool or labels, default False
        True spreads each class, or the range of the first response, evenly over the folds.
        A label per row spreads those labels.
    rng : int or numpy.random.Generator, optional
        By default the ``rng`` of the call that uses the splitter.
    """

    k: int = 10
    _: KW_ONLY
    shuffle: bool = True
    repeats: int = 1
    stratify: Any = False
    rng: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", checks.count("k", self.k, 2))
        checks.count("repeats", self.repeats)
        if not checks.flag("shuffle", self.shuffle) and self.repeats > 1:
            raise ArgumentError(
                "repeats", self.repeats, "would repeat one split; pass shuffle=True."
            )

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of splits."""
        return self.k * self.repeats

    def _strata(self, rows: Rows) -> Rows | None:
        if self.stratify is None or isinstance(self.stratify, bool | np.bool_):
            if self.stratify and rows.target is None:
                raise ValueError("stratify=True has no response to go by; pass a label per row.")
            return rows if self.stratify else None
        codes = inputs.row_labels("stratify", self.stratify, rows.n, rows.labels)[1]
        return Rows(rows.n, rows.groups, codes, classes=True)

    def _label(self, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        units, k = rows.units, self.k
        if self.shuffle:
            order = rng.permuted(np.arange(units)[None, :].repeat(self.repeats, 0), axis=1)
        else:
            order = rows.in_row_order()[None, :]
        strata = self._strata(rows)
        target = None if strata is None else strata.unit_target()
        if strata is None or target is None:
            sizes = [units // k + 1] * (units % k) + [units // k] * (k - units % k)
            return _deal(order, np.arange(k).repeat(sizes)[None, :])
        order = np.take_along_axis(order, np.argsort(target[order], kind="stable"), axis=1)
        rounds = np.tile(np.arange(k), (self.repeats, -(-units // k), 1))
        if self.shuffle and not strata.classes:  # Sorting by distinct values undid the shuffle.
            rounds = rng.permuted(rounds, axis=2)
        return _deal(order, rounds.reshape(self.repeats, -1)[:, :units])


@public()
@dataclass(frozen=True)
class Venetian(Partitioner):
    """Venetian blinds: every ``k``-th row, in the order of the first response.

    Ties, and data with no response, keep the row order. Groups are ordered by their mean.
    """

    k: int = 4

    def __post_init__(self) -> None:
        object.__setattr__(self, "k", checks.count("k", self.k, 2))

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of splits."""
        return self.k

    def _label(self, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        target, order = rows.unit_target(), rows.in_row_order()
        if target is not None:
            order = order[np.argsort(target[order], kind="stable")]
        return _deal(order[None, :], np.arange(rows.units)[None, :] % self.k)


@dataclass(frozen=True)
class _Resampler(Splitter):
    n_splits: int = 100

    def __post_init__(self) -> None:
        checks.count("n_splits", self.n_splits)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of splits."""
        return self.n_splits

    @abc.abstractmethod
    def _counts(self, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        """How often each unit is in each training set, (n_splits, units)."""

    def _draw(self, rows: Rows, rng: np.random.Generator, name: str) -> Splits:
        rows.require_folds(name, 2)
        memory.require_on_host(f"Drawing {name}", 48.0 * rows.n * self.n_splits, "use fewer splits")
        counts = rows.spread(self._counts(rows, rng))
        return Splits.from_weights(counts, counts == 0)


@public()
@dataclass(frozen=True)
class MonteCarlo(_Resampler):
    """``n_splits`` independent random test sets.

    Parameters
    ----------
    n_splits : int, default 100
    test_size : float or int, default 0.25
        The share of the rows (or groups) to hold out, rounded up, or their number.
    rng : int or numpy.random.Generator, optional
        By default the ``rng`` of the call that uses the splitter.
    """

    test_size: float = 0.25
    _: KW_ONLY
    rng: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check = checks.count if checks.is_count(self.test_size) else checks.fraction
        check("test_size", self.test_size)

    def _counts(self, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        size = self.test_size
        if not checks.is_count(size):
            size = int(np.ceil(round(size * rows.units, 9)))
        if size >= rows.units:
            raise ArgumentError(
                "test_size",
                self.test_size,
                f"leaves none of the {rows.describe()} to train on; use a smaller test_size.",
            )
        train = np.tile((np.arange(rows.units) >= size).astype(np.int64), (self.n_splits, 1))
        return rng.permuted(train, axis=1)


@public()
@dataclass(frozen=True)
class Bootstrap(_Resampler):
    """``n_splits`` training sets drawn with replacement, each tested on the rows it missed.

    Parameters
    ----------
    n_splits : int, default 100
    rng : int or numpy.random.Generator, optional
        By default the ``rng`` of the call that uses the splitter.
    """

    _: KW_ONLY
    rng: Any = None

    def _counts(self, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        units = rows.units
        counts = np.ones((self.n_splits, units), np.int64)
        while (redraw := counts.all(axis=1)).any():  # A draw that misses no row tests nothing.
            counts[redraw] = rng.multinomial(units, np.full(units, 1 / units), redraw.sum())
        return counts
