"""The batches of a search: subsets of the variables, each on the folds or rows of its own set."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._batch.chunks import Task, Tile
from ..._batch.fits import Fits
from ..._batch.losses import kind_of_losses, losses
from ..._batch.problem import Problem
from ..._batch.responses import Responses
from ..._batch.solver import Solver
from ..._batch.tasks import columns_of
from ..._ground.libraries import Array, to_host
from ..._ground.memory import require_on_host
from ..._ground.splits import Splits
from ..._ground.subsets import Subsets
from ..._ground.threads import spans
from ..model.latent import safe_ratio
from .sets import Sets

# Multiply-adds on padding that pay for the calls of one more batch.
_WORTH_A_BATCH = 4e7


class Tries(NamedTuple):
    """T candidates, each for one set."""

    owners: np.ndarray  # (T,) the sets
    masks: np.ndarray | None  # (M, p), or None for all the problem's variables
    mask_of: np.ndarray  # (T,)
    keeps: np.ndarray | None = None  # (T, A) of sparse models

    @classmethod
    def one_each(cls, masks: np.ndarray, keeps: np.ndarray | None = None) -> "Tries":
        return cls(np.arange(len(masks)), masks, np.arange(len(masks)), keeps)

    def part(self, which: slice | np.ndarray) -> "Tries":
        keeps = None if self.keeps is None else self.keeps[which]
        return Tries(self.owners[which], self.masks, self.mask_of[which], keeps)

    def on(self, splits: Splits, tries: np.ndarray, p: int) -> Splits:
        """The splits, each with the variables of one of the ``tries``; p is all there are."""
        if self.keeps is not None:
            splits = splits.but(keeps=self.keeps[tries])
        if self.masks is None:
            return splits
        used, position = np.unique(self.mask_of[tries], return_inverse=True)
        subsets = Subsets.of(self.masks if len(used) == len(self.masks) else self.masks[used])
        return (
            splits if subsets.sizes.min() == p else splits.but(subsets=subsets, subset_of=position)
        )


def _parts_of_vip(fits: Fits, task: Task | None) -> tuple[Array, ...]:
    """Squared weights (S, G, A, w), their sums and what they explain (S, G, A); then the task's."""
    values = () if task is None else task(fits)
    squares = fits.own_weights(fits.components.weights)  # Dropped ones explain nothing.
    sums = fits.xp.vecdot(squares, squares)
    squares *= squares  # In place, and so last of all: they are the chunk's largest array.
    return squares, sums, fits.explained_squares(), *values


def _squared_vips(
    chunks: Iterable[tuple[Tile, tuple[np.ndarray, ...]]], counts: np.ndarray, width: int
) -> np.ndarray:
    """(S, w) at each split's own count, summed over the response sets."""
    out = np.zeros((len(counts), width))
    for tile, (squares, sums, explained, *_) in chunks:
        shares = explained * (np.arange(sums.shape[2]) < counts[tile.splits, None, None])
        shares = safe_ratio(safe_ratio(shares, shares.sum(axis=2, keepdims=True)), sums)
        out[tile.splits, : squares.shape[3]] += (shares[:, :, None] @ squares).sum(axis=(1, 2))
    return out


def _coefficients(fits: Fits) -> tuple[Array, ...]:
    return (fits.own_coefficients(),)


def _in_use(fits: Fits) -> tuple[Array, ...]:
    return (fits.xp.any(fits.own_weights(fits.kept_weights()) != 0, axis=1),)


def scattered(values: np.ndarray, splits: Splits, p: int) -> np.ndarray:
    """(S, ., p) from values (S, ., w) in the columns of each split's own subset."""
    if splits.subsets is None or splits.subset_of is None:
        return values
    out = np.zeros((*values.shape[:2], p + 1), values.dtype)
    np.put_along_axis(out, splits.subsets.part(splits.subset_of).columns()[:, None], values, 2)
    return out[..., :p]


class Batches(contextlib.ExitStack):
    """Its solvers serve all stages of a search, so that what they share is made once."""

    def __init__(self, problem: Problem, components: int) -> None:
        super().__init__()
        self.problem, self.components = problem.but(progress=False), components
        self.room = min(problem.runtime.budget // 8, 64 << 20)  # bytes on the host
        self._solvers: dict[tuple[str, int], Solver] = {}

    def solver(self, of: str = "errors", components: int | None = None) -> Solver:
        """For the "errors", the "weights" as well, or the "coefficients" too."""
        key = of, components or self.components
        if key not in self._solvers:
            # A total says that more batches follow. Small subsets run out of components by design.
            solver = Solver(
                self.problem,
                key[1],
                of != "errors",
                total=1,
                quiet=True,
                rotations=of == "coefficients",
            )
            self._solvers[key] = self.enter_context(solver)
        return self._solvers[key]

    def _groups(self, tries: Tries, folds: int) -> Iterator[np.ndarray]:
        """Tries of like size, so that small subsets are not padded to the largest. Those with one
        subset follow one another."""
        if tries.masks is None or self.problem.learner is not None:
            yield np.arange(len(tries.owners))
            return
        sizes = np.count_nonzero(tries.masks, axis=1)[tries.mask_of]
        order = np.lexsort((tries.mask_of, -sizes))
        each = folds * self.components * self.problem.table.n
        while len(order):
            own = sizes[order]
            start = int(np.searchsorted(-own, -own[0] / 2, "right"))
            if (
                start < len(order)
                and (len(order) - start) * (own[0] - own[start]) * each < _WORTH_A_BATCH
            ):
                start = len(order)
            yield order[:start]
            order = order[start:]

    def _on_folds(self, sets: Sets, tries: Tries) -> tuple[Splits, np.ndarray]:
        """Every try's inner splits, and (T, K) where each is among them."""
        shape = len(tries.owners), sets.folds.shape[1]
        which, folds = np.divmod(order := np.arange(shape[0] * shape[1]), shape[1])
        if self.problem.learner is not None:  # Then it is a fold's matrix that is worth sharing.
            order = np.lexsort((folds, tries.owners[which]))
            which, folds = which[order], folds[order]
        splits = sets.inner_splits(tries.owners[which], folds)
        where = np.empty_like(order)
        where[order] = np.arange(len(order))
        return tries.on(splits, which, self.problem.n_variables), where.reshape(shape)

    def _bytes_for_each(self, sets: Sets) -> int:
        """That a try's splits and errors take."""
        inner, problem = sets.inner, self.problem
        kept = problem.y.shape[1] if problem.classes is None else 2 * inner.test.shape[1]
        listed = 3 * (inner.changed.shape[1] + inner.test.shape[1])
        return 8 * sets.folds.shape[1] * (listed + 3 * (self.components + 1) * kept)

    def fold_sums(
        self, sets: Sets, tries: Tries, components: int | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some of the tries, and the sums of their inner folds' losses (., K, A + 1)."""
        solver, importance = self.solver(components=components), sets.importance(self.problem)
        size = self._bytes_for_each(sets) + 2 * self.problem.table.p * (tries.masks is not None)
        for group in self._groups(tries, sets.folds.shape[1]):
            for some in spans(len(group), self.room // size):
                own = tries.part(group[some])
                splits, where = self._on_folds(sets, own)
                sums = losses(solver, splits)[:, 0, 0]
                yield group[some], _weighed(sums[where], sets, own, importance)

    def fold_vips(
        self, sets: Sets, tries: Tries, choose: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some of the tries, their ``fold_sums``, and each fold's squared VIP (., K, w) in the
        subset's own columns. ``choose(tries, sums)`` gives the count that it is taken at."""
        problem, solver = self.problem, self.solver("weights")
        assert tries.masks is not None
        responses, importance = Responses.of(problem), sets.importance(problem)
        folds, vectors = sets.folds.shape[1], (self.components + 1) * responses.values.shape[1]
        for group in self._groups(tries, folds):
            width = max(1, int(np.count_nonzero(tries.masks[tries.mask_of[group]], axis=1).max()))
            size = self._bytes_for_each(sets) + 8 * folds * (vectors + 4) * width
            for some in spans(len(group), self.room // size):
                own = tries.part(group[some])
                splits, where = self._on_folds(sets, own)
                # The errors choose the count. Where the weights cannot wait for them, fit twice.
                gatherer = kind_of_losses(solver)(solver, splits)
                task = functools.partial(_parts_of_vip, task=gatherer.task)
                chunks: Iterable = solver.stream(task, splits, responses)
                if size <= self.room:
                    chunks = list(chunks)
                    for tile, values in chunks:
                        gatherer.add(tile, values[3:])
                else:
                    gatherer.gathered()
                sums = _weighed(gatherer.sums()[:, 0, 0][where], sets, own, importance)
                counts = np.empty(len(splits), np.intp)
                counts[where] = choose(group[some], sums)[:, None]
                yield group[some], sums, self._vips(chunks, splits, counts)[where]

    def _vips(self, chunks: Iterable, splits: Splits, counts: np.ndarray) -> np.ndarray:
        kept = self.problem.columns.kept
        width = self.problem.table.p if splits.subsets is None else splits.subsets.widest
        require_on_host(
            "Holding the VIP of each fold", 8.0 * len(splits) * width, "use fewer folds"
        )
        vips = _squared_vips(chunks, counts, width)
        return vips[:, kept] if splits.subsets is None and kept is not None else vips

    def coefficients(self, splits: Splits) -> Iterator[tuple[np.ndarray, slice, np.ndarray]]:
        """Split numbers, columns of y, and coefficients (., columns, p) in the units of X and y."""
        problem, responses = self.problem, Responses.of(self.problem)
        table = problem.table
        is_own = table.factor is None or problem.learner is not None
        factor = 1.0 if is_own else to_host(table.factor).astype(float)
        solver = self.solver(
            "coefficients", int(splits.components.max()) if splits.components is not None else None
        )
        for tile, (values,) in solver.stream(_coefficients, splits, responses):
            columns, own = columns_of(tile, responses), splits[tile.splits]
            values = values.reshape(len(values), -1, values.shape[3])
            if own.subsets is not None and own.subset_of is not None:
                values = values[..., : max(1, own.subset_sizes().max())]
            yield (
                tile.splits,
                columns,
                scattered(values, own, table.p) * (factor * responses.unit[columns, None]),
            )

    def supports(self, splits: Splits) -> np.ndarray:
        """(S, A, p) the variables that sparse models of 1 to A components use."""
        p = self.problem.table.p
        out = np.zeros((len(splits), self.components, p), bool)
        for tile, (used,) in self.solver("weights").stream(
            _in_use, splits, Responses.of(self.problem)
        ):
            out[tile.splits] |= used
        return np.logical_or.accumulate(out, axis=1)


def _weighed(sums: np.ndarray, sets: Sets, tries: Tries, importance: np.ndarray) -> np.ndarray:
    """(T, K, A + 1) from losses by column, (T, K, A + 1, columns)."""
    used = sets.used[sets.design_of[tries.owners]]
    return np.vecdot(sums, importance[tries.owners, None, None, :]) * used[..., None]
