"""The outer and inner splits of a repeated double cross-validation."""

import abc
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._batch.problem import Problem
from ..._ground import checks, memory
from ..._ground.alerts import DataWarning, warn
from ..._ground.libraries import to_host
from ..._ground.spelling import ArgumentError, spelt
from ..._ground.threads import spans
from ..._ground.tuning import HOST_BLOCK
from ..._splitting.cv_argument import (
    distinct_partitions,
    make_splits,
    redrawing,
    require_whole_groups,
)
from ..._splitting.rows import Rows
from ..._splitting.splits import PAD, Splits
from ..._splitting.splitters import KFold
from ..variables.sets import Sets

DEFAULT_OUTER, DEFAULT_INNER = 4, 7  # folds, if there are the rows for them


def _label_array(name: str, value: Any, shape: str, axes: int, n: int) -> np.ndarray:
    labels = to_host(value)
    if labels.ndim != axes or labels.shape[-1] != n or labels.size == 0:
        raise ValueError(
            f"{name} has shape {labels.shape}; pass a number of folds, a splitter, or labels of "
            f"shape {shape} with n = {n}."
        )
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        raise ValueError(f"{name} has missing labels; give every row one.")
    return labels


def _is_splitter(value: Any) -> bool:
    return isinstance(value, str) or hasattr(value, "get_n_splits")


def outer_labels(problem: Problem, outer: Any, repeats: int) -> np.ndarray:
    """(repeats, n) with values 0..K-1. Label arrays set the number of repeats themselves."""
    rows = problem.rows
    if outer is None:
        outer = max(2, min(DEFAULT_OUTER, rows.units))
    if checks.is_count(outer):
        folds = rows.fewer_if_found(checks.count("outer", outer, 2))
        rows.require_folds("outer", folds)
        memory.require_on_host("Drawing outer", 32.0 * repeats * rows.n, "use fewer repeats")
        splitter = KFold(folds, repeats=repeats, stratify=rows.classes)
        labels = rows.spread(splitter._label(rows, problem.rng))
        problem.warn_of_twins(Splits.from_folds(labels[0], folds))
        return labels
    if _is_splitter(outer):
        drawn = problem.repeated_splits(outer, repeats, "outer")
        if not all(splits.is_partition() for splits in drawn):
            raise ArgumentError("outer", outer, "does not test each row exactly once; use K folds.")
        labels = np.stack([splits.held_out()[1] for splits in drawn])
        if repeats > 1 and len(distinct_partitions(labels)) == 1:
            warn(
                f"{spelt('outer', outer)} splits the rows in one way only, so all {repeats:,} "
                "repetitions have the same test folds. Pass a number of folds, or "
                f"{spelt('repeats', 1)}.",
                DataWarning,
            )
        return labels
    if np.ndim(outer) == 0:
        raise ArgumentError("outer", outer, "is not a whole number; pass a number of folds.")
    given = _label_array("outer", outer, "(repeats, n)", 2, rows.n)
    labels = np.stack([np.unique(row, return_inverse=True)[1] for row in given])
    counts = labels.max(axis=1) + 1
    if counts.min() < 2 or counts.min() < counts.max():
        raise ValueError(
            f"outer has from {counts.min()} to {counts.max()} folds in a repetition; give each the "
            "same number, at least 2."
        )
    require_whole_groups(Splits.from_labels(labels, counts[0]), rows.given_groups, "outer")
    problem.warn_of_twins(Splits.from_folds(labels[0], counts[0]))
    return labels


@dataclass(frozen=True)
class InnerSplits:
    """The inner models of some repetitions."""

    splits: Splits
    segments: int  # Equal runs of each split's test slots that are separate inner folds.
    source: np.ndarray  # (outer splits, inner folds) index into (splits x segments), or PAD


def _by_labels(labels: np.ndarray, folds: int) -> InnerSplits:
    splits = Splits.from_labels(labels.reshape(-1, labels.shape[2]), folds)
    return InnerSplits(splits, 1, np.arange(len(splits)).reshape(-1, folds))


class Inner(abc.ABC):
    labels: np.ndarray | None = None  # (repeats, K, n), -1 on test rows
    folds: int  # The fewest that an outer split has.

    def __init__(self, problem: Problem, outer: np.ndarray) -> None:
        self.problem, self.outer, self.outer_folds = problem, outer, int(outer.max()) + 1

    @property
    def models_per_repeat(self) -> int:
        return self.outer_folds * self.folds

    @abc.abstractmethod
    def draw(self, repeats: slice) -> InnerSplits:
        """A splitter draws anew on each call, so ask for consecutive slices, each once."""

    def example(self) -> Splits:
        """The inner splits of some repetitions, to see how many components they can hold."""
        return self.draw(
            slice(0, max(1, (1 << 18) // (self.outer.shape[1] * self.models_per_repeat)))
        ).splits

    def sets(self, repeats: slice = slice(None), share_models: bool = True) -> Sets:
        """The calibration sets of some repetitions. Those that are to differ in their variables
        cannot ``share_models``."""
        if share_models or self.labels is None:
            inner = self.draw(repeats)
        else:
            inner = _by_labels(self.labels[repeats], self.folds)
        outer, used = Splits.from_labels(self.outer[repeats], self.outer_folds), inner.source != PAD
        folds, every = np.where(used, inner.source, inner.source[:, :1]), np.arange(len(outer))
        numbers = every + (repeats.start or 0) * self.outer_folds
        return Sets(outer, inner.splits, folds, used, every, numbers, segments=inner.segments)

    def tested(self, repeats: slice = slice(None)) -> np.ndarray:
        """(repeats, K, n) which rows each outer split tests."""
        return self.outer[repeats, None, :] == np.arange(self.outer_folds)[:, None]


class Labelled(Inner):
    labels: np.ndarray

    def draw(self, repeats: slice) -> InnerSplits:
        return _by_labels(self.labels[repeats], self.folds)


def _tested_units(rows: Rows, tested: np.ndarray) -> np.ndarray:
    """(..., units) those with no row left to train on, from a mask (..., n). The user's own outer
    folds may part a group that was found."""
    if rows.groups is None:
        return tested
    sizes = np.bincount(rows.groups)
    by_group = tested[..., np.argsort(rows.groups, kind="stable")]
    return np.logical_and.reduceat(by_group, np.cumsum(sizes) - sizes, axis=-1)


def _fewest_to_split(rows: Rows, outer: np.ndarray) -> int:
    """The units in the smallest calibration set."""
    if rows.groups is None:
        return rows.n - max(int(np.bincount(labels).max()) for labels in outer)
    folds = np.arange(outer.max() + 1)[:, None]
    return rows.units - max(
        int(_tested_units(rows, labels == folds).sum(1).max()) for labels in outer
    )


class Counted(Labelled):
    def __init__(self, problem: Problem, outer: np.ndarray, folds: int) -> None:
        super().__init__(problem, outer)
        rows, self.folds = problem.rows, folds
        shape = (len(outer), self.outer_folds, rows.n)
        memory.require_on_host(
            "Drawing inner", 4.0 * np.prod(shape, dtype=float), "use fewer repeats"
        )
        self.labels = np.empty(shape, np.int32)
        strata = rows.unit_target() if rows.classes else None
        for span in spans(len(outer), HOST_BLOCK // (self.outer_folds * rows.n)):
            tested = _tested_units(rows, self.tested(span))
            fewest = rows.units - int(np.count_nonzero(tested, axis=2).max())
            if fewest < folds:
                raise ValueError(
                    f"inner asks for {folds} folds, but {self.outer_folds} outer folds "
                    "leave as few "
                    f"as {fewest} of the {rows.describe()} to split; use fewer inner or more "
                    "outer folds."
                )
            keys = problem.rng.random(tested.shape)
            if strata is not None:
                keys += strata
            np.putmask(keys, tested, np.inf)
            # Each outer split's rows are dealt out to the folds in the order of their keys.
            order = np.argsort(keys).reshape(-1, rows.units)
            order += rows.units * np.arange(len(order))[:, None]
            dealt = np.empty(tested.shape, np.int32)
            dealt.ravel()[order] = np.arange(rows.units, dtype=np.int32) % folds
            self.labels[span] = np.where(self.tested(span), -1, rows.spread(dealt))


class Given(Labelled):
    def __init__(self, problem: Problem, outer: np.ndarray, inner: Any) -> None:
        super().__init__(problem, outer)
        given = _label_array("inner", inner, "(repeats, K, n)", 3, outer.shape[1])
        tested = self.tested()
        if given.shape != tested.shape or given.dtype.kind not in "iuf":
            raise ValueError(
                f"inner has shape {given.shape} and dtype {given.dtype}, but outer calls for "
                f"numbers of shape {tested.shape}; pass labels that go with those of outer."
            )
        if ((given == -1) != tested).any():
            repeat, fold, row = np.argwhere((given == -1) != tested)[0]
            raise ValueError(
                f"inner[{repeat}, {fold}, {row}] is {given[repeat, fold, row]}; it must be -1 on "
                "the rows that outer tests there, and only on those."
            )
        self.labels = np.full(given.shape, -1, np.int32)
        self.labels[~tested] = np.unique(given[~tested], return_inverse=True)[1]
        self.folds = int(self.labels.max()) + 1
        if self.folds < 2:
            raise ValueError("inner has 1 fold, which leaves nothing to train on; use at least 2.")
        splits = self.draw(slice(None)).splits
        if (splits.test[:, 0] == PAD).any():
            raise ValueError(f"inner must use the same {self.folds} labels in every outer split.")
        require_whole_groups(splits, problem.rows.given_groups, "inner")


class Reused(Inner):
    """The other outer folds are the inner folds, so a model that leaves out folds k and l is an
    inner model of both (Liland et al. 2020, section 2.4)."""

    def __init__(self, problem: Problem, outer: np.ndarray) -> None:
        super().__init__(problem, outer)
        self.folds = self.outer_folds - 1
        if self.folds < 2:
            raise ValueError(
                f"{spelt('inner', 'reuse')} with {self.outer_folds} outer folds leaves 1 inner "
                "fold, with nothing to train on; use at least 3 outer folds."
            )
        size = 12.0 * outer.size * self.outer_folds
        memory.require_on_host("Listing inner", size, "use fewer repeats or outer folds")
        folds = np.arange(self.outer_folds)[:, None]
        others = outer[:, None, :] - (outer[:, None, :] > folds)
        self.labels = np.where(self.tested(), -1, others).astype(np.int32)

    @property
    def models_per_repeat(self) -> int:
        return self.outer_folds * self.folds // 2

    def draw(self, repeats: slice) -> InnerSplits:
        outer, k = self.outer[repeats], self.outer_folds
        members = Splits.from_labels(outer, k).test.reshape(len(outer), k, -1)
        first, second = np.triu_indices(k, 1)
        test = np.concatenate([members[:, first], members[:, second]], axis=2)
        test = test.reshape(-1, test.shape[2])
        # source[k, l] is the segment that predicts fold l without fold k.
        source = np.zeros((k, k), np.int64)
        source[second, first] = 2 * np.arange(len(first))
        source[first, second] = 2 * np.arange(len(first)) + 1
        source = source[~np.eye(k, dtype=bool)] + 2 * len(first) * np.arange(len(outer))[:, None]
        return InnerSplits(Splits(outer.shape[1], test, test), 2, source.reshape(-1, k - 1))


class BySplitter(Inner):
    def __init__(self, problem: Problem, outer: np.ndarray, splitter: Any) -> None:
        super().__init__(problem, outer)
        self.splitter = splitter
        smallest = self.tested(slice(0, 1))[0]
        tested = smallest[np.argmax(smallest.sum(axis=1))]
        self._example = self._split(tested, checks.Seed(0))
        self.folds = len(self._example)
        self.splitter, self._seed = redrawing(splitter, problem.seed)

    def example(self) -> Splits:
        return self._example

    def _split(self, tested: np.ndarray, seed: checks.Seed) -> Splits:
        rows: Rows = self.problem.rows
        kept = np.flatnonzero(~tested)
        drawn = make_splits(self.splitter, rows.subset(kept), seed, "inner")
        numbers = np.append(kept, PAD)  # So that padding maps to padding.
        outside = np.tile(np.flatnonzero(tested), (len(drawn), 1))
        weights = None if drawn.weights is None else np.hstack([drawn.weights, 0 * outside])
        return Splits(
            rows.n, numbers[drawn.test], np.hstack([numbers[drawn.changed], outside]), weights
        )

    def draw(self, repeats: slice) -> InnerSplits:
        tested = self.tested(repeats).reshape(-1, self.outer.shape[1])
        parts = [self._split(mask, self._seed) for mask in tested]
        sizes = np.array([len(part) for part in parts])
        source = np.full((len(parts), sizes.max()), PAD)
        source[np.arange(sizes.max()) < sizes[:, None]] = np.arange(sizes.sum())
        return InnerSplits(Splits.stack(parts), 1, source)


def inner_design(problem: Problem, outer: np.ndarray, inner: Any) -> Inner:
    if inner is None or (checks.is_count(inner) and problem.rows.grouped_by and inner > 2):
        most = DEFAULT_INNER if inner is None else inner
        inner = max(2, min(most, _fewest_to_split(problem.rows, outer)))
    if checks.is_count(inner):
        if inner < 2:
            raise ArgumentError(
                "inner",
                inner,
                "gives no validation error, nor a standard error of it; use at "
                "least 2 inner folds (4 or more is advised).",
            )
        return Counted(problem, outer, checks.count("inner", inner))
    if isinstance(inner, str) and checks.choice("inner", inner, ("reuse", "loo")) == "reuse":
        return Reused(problem, outer)
    if _is_splitter(inner):
        return BySplitter(problem, outer, inner)
    if np.ndim(inner) == 0:
        raise ArgumentError("inner", inner, "is not a whole number; pass a number of folds.")
    return Given(problem, outer, inner)
