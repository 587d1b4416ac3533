"""The batches of a search: subsets of the variables, each on the folds or rows of its own set."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._batch.batch import Batch
from ..._batch.complete_fits import CompleteFits
from ..._batch.fits import Fits, Task
from ..._batch.losses import loss_sums
from ..._batch.problem import Problem
from ..._batch.responses import Responses
from ..._batch.solver import Solver
from ..._batch.tasks import columns_of
from ..._batch.tiles import Tile
from ..._ground.libraries import Array
from ..._ground.memory import require_on_host
from ..._ground.progress import Progress
from ..._ground.threads import spans
from ..._ground.tuning import WORTH_A_BATCH
from ..._splitting.splits import Splits
from ..._splitting.subsets import Subsets
from ..model.latent import safe_ratio
from ..selection import Curves
from .sets import Sets


class Proposals(NamedTuple):
    """T subsets or sparse models to try, each for one set."""

    owners: np.ndarray  # (T,) the sets
    masks: np.ndarray | None  # (M, p), or None for all the problem's variables
    mask_of: np.ndarray  # (T,)
    keeps: np.ndarray | None = None  # (T, A) of sparse models

    @classmethod
    def one_each(cls, masks: np.ndarray, keeps: np.ndarray | None = None) -> "Proposals":
        return cls(np.arange(len(masks)), masks, np.arange(len(masks)), keeps)

    def part(self, which: slice | np.ndarray) -> "Proposals":
        keeps = None if self.keeps is None else self.keeps[which]
        return Proposals(self.owners[which], self.masks, self.mask_of[which], keeps)

    def on(self, batch: Batch, proposal_of: np.ndarray, problem: Problem) -> Batch:
        """The batch, with the variables of one proposal for each split."""
        if self.keeps is not None:
            batch = batch.replace(kind=problem.kind.keeping(self.keeps[proposal_of]))
        if self.masks is None:
            return batch
        used, position = np.unique(self.mask_of[proposal_of], return_inverse=True)
        subsets = Subsets.of(self.masks if len(used) == len(self.masks) else self.masks[used])
        if subsets.sizes.min() == problem.n_variables:
            return batch
        return batch.replace(subsets=subsets, subset_of=position)


def _parts_of_vip(fits: Fits, task: Task | None) -> tuple[Array, ...]:
    """Squared weights (S, G, A, w), their sums and what they explain (S, G, A); then the task's."""
    values = () if task is None else task(fits)
    squares = fits.form.own_columns(fits.batch, fits.weights())  # Dropped ones explain nothing.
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
    return (fits.form.own_columns(fits.batch, fits.coefficients()),)


def _in_use(fits: CompleteFits) -> tuple[Array, ...]:
    weights = fits.form.to_variables(fits.space, fits.kept_weights())
    return (fits.xp.any(fits.form.own_columns(fits.batch, weights) != 0, axis=1),)


def scattered(values: np.ndarray, batch: Batch, p: int) -> np.ndarray:
    """(S, ., p) from values (S, ., w) in the columns of each split's own subset."""
    if batch.subsets is None or batch.subset_of is None:
        return values
    out = np.zeros((*values.shape[:2], p + 1), values.dtype)
    np.put_along_axis(out, batch.subsets.part(batch.subset_of).columns()[:, None], values, 2)
    return out[..., :p]


def bytes_for_each(problem: Problem, splits: Splits, components: int) -> int:
    """That listing one such split, and its errors, takes on the host."""
    tested = splits.test.shape[1]
    losses = (components + 1) * problem.goal.loss_size(problem, tested)
    return 8 * (3 * (splits.changed.shape[1] + tested) + 4 * losses)


class Batches(contextlib.ExitStack):
    """Its solvers serve all stages of a search, so that what they share is made once.

    ``models`` counts those of all batches, if that is known. ``quiet`` is as in ``Solver``.
    """

    def __init__(
        self, problem: Problem, components: int, bar: Progress, models: int = 0, quiet: bool = True
    ) -> None:
        super().__init__()
        self.problem, self.components, self.bar = problem, components, bar
        self.room = problem.runtime.host_room
        self._models, self._quiet = models, quiet
        self._solvers: dict[tuple[str, int], Solver] = {}

    def solver(self, of: str = "errors", components: int | None = None) -> Solver:
        """For the "errors", the "weights" as well, or the "coefficients" too."""
        key = of, components or self.components
        if key not in self._solvers:
            solver = Solver(
                self.problem,
                key[1],
                of != "errors",
                total=self._models or 1,  # Any total says that more batches follow.
                quiet=self._quiet,
                rotations=of == "coefficients",
                bar=self.bar,
            )
            self._solvers[key] = self.enter_context(solver)
        return self._solvers[key]

    def _groups(self, proposals: Proposals, folds: int) -> Iterator[np.ndarray]:
        """Proposals of like size, so that small subsets are not padded to the largest. Those with
        one subset follow one another."""
        if proposals.masks is None or self.problem.learner is not None:
            yield np.arange(len(proposals.owners))
            return
        sizes = np.count_nonzero(proposals.masks, axis=1)[proposals.mask_of]
        order = np.lexsort((proposals.mask_of, -sizes))
        each = folds * self.components * self.problem.table.n
        while len(order):
            left = sizes[order]
            start = int(np.searchsorted(-left, -left[0] / 2, "right"))
            if (
                start < len(order)
                and (len(order) - start) * (left[0] - left[start]) * each < WORTH_A_BATCH
            ):
                start = len(order)
            yield order[:start]
            order = order[start:]

    def _on_folds(self, sets: Sets, proposals: Proposals) -> tuple[Batch, np.ndarray]:
        """Every proposal's inner splits, and (T, K) where each is among them."""
        shape = len(proposals.owners), sets.folds.shape[1]
        which, folds = np.divmod(order := np.arange(shape[0] * shape[1]), shape[1])
        if self.problem.learner is not None:  # Then it is a fold's matrix that is worth sharing.
            order = np.lexsort((folds, proposals.owners[which]))
            which, folds = which[order], folds[order]
        batch = sets.inner_batch(proposals.owners[which], folds)
        where = np.empty_like(order)
        where[order] = np.arange(len(order))
        return proposals.on(batch, which, self.problem), where.reshape(shape)

    def curves(self, sets: Sets, proposals: Proposals | None = None) -> Curves:
        """Of each set, with its one proposal. Without any, sets share their inner models."""
        if proposals is None:
            curves = sets.curves_by_recipe(self.solver(), None)
            return curves._replace(sums=curves.sums[0])
        curves = sets.curves(self.problem)
        sums = np.empty((*curves.weights.shape, self.components + 1))
        for positions, part in self.fold_sums(sets, proposals):
            sums[positions] = part
        return curves._replace(sums=sums)

    def fold_sums(
        self, sets: Sets, proposals: Proposals, components: int | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some of the proposals, and the sums of their inner folds' losses (., K, A + 1)."""
        solver, importance = self.solver(components=components), sets.importance(self.problem)
        size = bytes_for_each(self.problem, sets.inner, self.components) * sets.folds.shape[
            1
        ] + 2 * self.problem.table.p * (proposals.masks is not None)
        for group in self._groups(proposals, sets.folds.shape[1]):
            for span in spans(len(group), self.room // size):
                part = proposals.part(group[span])
                batch, where = self._on_folds(sets, part)
                sums = loss_sums(solver, batch)[:, 0, 0]
                yield group[span], _weighed(sums[where], sets, part.owners, importance)

    def fold_vips(
        self,
        sets: Sets,
        proposals: Proposals,
        choose: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some of the proposals, their ``fold_sums``, and each fold's squared VIP (., K, w) in the
        subset's own columns. ``choose(proposals, sums)`` gives the count that it is taken at."""
        problem, solver = self.problem, self.solver("weights")
        assert proposals.masks is not None
        responses, importance = Responses.of(problem), sets.importance(problem)
        folds, vectors = sets.folds.shape[1], (self.components + 1) * responses.values.shape[1]
        for group in self._groups(proposals, folds):
            width = max(
                1, int(np.count_nonzero(proposals.masks[proposals.mask_of[group]], axis=1).max())
            )
            size = (
                bytes_for_each(self.problem, sets.inner, self.components) * sets.folds.shape[1]
                + 8 * folds * (vectors + 4) * width
            )
            for span in spans(len(group), self.room // size):
                part = proposals.part(group[span])
                batch, where = self._on_folds(sets, part)
                # The errors choose the count. Where the weights cannot wait for them, fit twice.
                gatherer = problem.goal.losses(solver, batch)
                task = functools.partial(_parts_of_vip, task=gatherer.task)
                chunks: Iterable = solver.stream(task, batch, responses)
                if size <= self.room:
                    chunks = list(chunks)
                    for tile, values in chunks:
                        gatherer.add(tile, values[3:])
                else:
                    gatherer.gathered()
                sums = _weighed(gatherer.sums()[:, 0, 0][where], sets, part.owners, importance)
                counts = np.empty(len(batch), np.intp)
                counts[where] = choose(group[span], sums)[:, None]
                yield group[span], sums, self._vips(chunks, batch, counts)[where]

    def _vips(self, chunks: Iterable, batch: Batch, counts: np.ndarray) -> np.ndarray:
        kept = self.problem.columns.kept
        width = self.problem.table.p if batch.subsets is None else batch.subsets.widest
        require_on_host("Holding the VIP of each fold", 8.0 * len(batch) * width, "use fewer folds")
        vips = _squared_vips(chunks, counts, width)
        return vips[:, kept] if batch.subsets is None and kept is not None else vips

    def coefficients(self, batch: Batch) -> Iterator[tuple[np.ndarray, slice, np.ndarray]]:
        """Split numbers, columns of y, and coefficients (., columns, p) in the units of X and y."""
        problem, responses = self.problem, Responses.of(self.problem)
        table, factor = problem.table, problem.coefficient_factor()
        solver = self.solver(
            "coefficients", int(batch.components.max()) if batch.components is not None else None
        )
        for tile, (values,) in solver.stream(_coefficients, batch, responses):
            columns, fitted = columns_of(tile, responses), batch[tile.splits]
            values = values.reshape(len(values), -1, values.shape[3])
            if fitted.subsets is not None and fitted.subset_of is not None:
                values = values[..., : max(1, fitted.subset_sizes().max())]
            yield (
                tile.splits,
                columns,
                scattered(values, fitted, table.p) * (factor * responses.unit[columns, None]),
            )

    def supports(self, batch: Batch) -> np.ndarray:
        """(S, A, p) the variables that sparse models of 1 to A components use."""
        p = self.problem.table.p
        out = np.zeros((len(batch), self.components, p), bool)
        for tile, (used,) in self.solver("weights").stream(
            _in_use, batch, Responses.of(self.problem)
        ):
            out[tile.splits] |= used
        return np.logical_or.accumulate(out, axis=1)


def _weighed(
    sums: np.ndarray, sets: Sets, owners: np.ndarray, importance: np.ndarray
) -> np.ndarray:
    """(T, K, A + 1) from losses by column, (T, K, A + 1, columns)."""
    used = sets.used[sets.design_of[owners]]
    return np.einsum("tkac,tc->tka", sums, importance[owners]) * used[..., None]
