"""What a selector may ask for, and what it gives back."""

from typing import Any, NamedTuple

import numpy as np

from ..._ground import checks
from ..._ground.libraries import to_host
from ..._ground.storage import public
from ..._ground.threads import spans
from ..._splitting.splits import Splits
from ..selection import Rule
from .batches import Batches, Proposals
from .sets import Sets


@public("xpcv.selectors")
class Scores(NamedTuple):
    """How subsets did in cross-validation.

    Attributes
    ----------
    error : array (sets, M)
        The RMSE, or the (balanced) error rate. It is infinite for a subset that was not tried.
    counts : int array (sets, M)
        The components at that error; 0 for an empty subset, which predicts the mean.
    """

    error: np.ndarray
    counts: np.ndarray


@public("xpcv.selectors")
class Path(NamedTuple):
    """What a search returns. In each set the subset with the lowest error wins; among equals the
    smallest, and then the first.

    Attributes
    ----------
    subsets : bool array (sets, M, p), or (M, p) if all sets have the same
    scores : Scores, optional
        By default the subsets are scored at their lowest error.
    importance : array (sets, p), optional
        By default the share of the subsets that hold each variable.
    keep : int array (sets, A), optional
        Of a sparse model, whose subsets are those of 1 to A components.
    """

    subsets: Any
    scores: Scores | None = None
    importance: Any = None
    keep: Any = None


@public("xpcv.selectors")
class Trials:
    """Fits models for a search. It serves several calibration sets at once, so every array has a
    first axis of sets, and each call is one batch. All arrays are NumPy's.

    Attributes
    ----------
    n_sets, n_variables, n_components : int
    allowed : bool array (p,)
        The ``variables`` of the call. All others are left out of every subset.
    """

    def __init__(self, batches: Batches, sets: Sets, entropy: int, is_count_given: bool) -> None:
        problem = batches.problem
        self._batches, self._sets, self._problem = batches, sets, problem
        self._entropy, self._is_count_given = entropy, is_count_given
        self._generators: list[np.random.Generator] = []
        self._curves = sets.curves(problem)
        self.n_sets, self.n_variables = sets.size, problem.table.p
        self.n_components = batches.components
        kept = problem.columns.kept
        self.allowed = np.ones(self.n_variables, bool) if kept is None else kept.copy()

    def _masks(self, subsets: Any, leading: tuple[int, ...], shapes: str) -> np.ndarray:
        masks, p = to_host(subsets), self.n_variables
        if masks.dtype != bool or masks.shape[:-1] != leading or masks.shape[-1] != p:
            raise ValueError(
                f"subsets has dtype {masks.dtype} and shape {masks.shape}; pass True or False for "
                f"each of the {p:,} variables, in shape {shapes} with {self.n_sets:,} sets."
            )
        return masks if self.allowed.all() else masks & self.allowed

    def _stack(self, subsets: Any) -> np.ndarray:
        """(M, p) or (sets, M, p)"""
        shape = np.shape(subsets)
        leading = (self.n_sets, shape[1]) if len(shape) == 3 else (max(1, *shape[:1], 1),)
        return self._masks(subsets, leading, "(M, p) or (sets, M, p)")

    def _one_each(self, subsets: Any) -> np.ndarray:
        if subsets is None:
            return np.broadcast_to(self.allowed, (self.n_sets, self.n_variables))
        return self._masks(subsets, (self.n_sets,), "(sets, p)")

    def _chosen(self, owners: np.ndarray, sums: np.ndarray, rule: str) -> Scores:
        """Of proposals for these sets, from their sums (T, K, A + 1). An empty subset has the same
        error at every count."""
        curves = self._curves._replace(sums=sums, weights=self._curves.weights[owners])
        counts, mean = Rule(rule, least=1).choose(curves)
        return Scores(self._problem.goal.error(self._problem, mean), counts)

    def score(self, subsets: Any, *, where: Any = True, rule: str = "min") -> Scores:
        """Cross-validate subsets within each set.

        Parameters
        ----------
        subsets : bool array (sets, M, p), or (M, p) for all sets
        where : bool array that broadcasts to (sets, M), optional
            Which of them to try.
        rule : {"min", "first-min"}
            The count, from 1: that of the lowest error, or of the first local minimum.
        """
        rule = "min" if checks.choice("rule", rule, ("min", "first-min")) == "min" else "first-rise"
        masks = self._stack(subsets)
        shape = self.n_sets, masks.shape[-2]
        owners, which = np.nonzero(np.broadcast_to(where, shape))
        mask_of = which if masks.ndim == 2 else owners * shape[1] + which
        proposals = Proposals(owners, masks.reshape(-1, self.n_variables), mask_of)
        scores = Scores(np.full(shape, np.inf), np.zeros(shape, np.int64))
        is_filled = np.ravel(masks.any(axis=-1))[mask_of]
        for tried, sums in self._batches.fold_sums(self._sets, proposals):
            at = owners[tried], which[tried]
            scores.error[at], counts = self._chosen(owners[tried], sums, rule)
            scores.counts[at] = counts * is_filled[tried]
        return scores

    def vip_ranks(self, subsets: Any) -> tuple[Scores, np.ndarray]:
        """Cross-validate one subset (sets, p) for each set, and rank its variables by their VIP in
        each fold, at the count of the lowest error.

        Gives scores (sets, 1), and mean ranks (sets, p) from 1; outside a subset they are infinite.
        """
        masks = self._one_each(subsets)
        scores = Scores(np.empty((self.n_sets, 1)), np.empty((self.n_sets, 1), np.int64))
        ranks, sets = np.full(masks.shape, np.inf), self._sets

        def choose(tried: np.ndarray, sums: np.ndarray) -> np.ndarray:
            return self._chosen(tried, sums, "min").counts

        for tried, sums, vips in self._batches.fold_vips(sets, Proposals.one_each(masks), choose):
            held = masks[tried]
            scores.error[tried, 0], counts = self._chosen(tried, sums, "min")
            scores.counts[tried, 0] = counts * held.any(axis=1)
            is_real = np.arange(vips.shape[2]) < np.count_nonzero(held, axis=1)[:, None]
            used = sets.used[sets.design_of[tried]]
            shares = used / used.sum(axis=1, keepdims=True)
            mean = (shares[:, None, :] @ _ranks(np.where(is_real[:, None], -vips, 1)))[:, 0]
            of_some = ranks[tried]
            of_some[held] = mean[is_real]
            ranks[tried] = of_some
        return scores, ranks

    def uniform(self, *shape: int) -> np.ndarray:
        """Random numbers (sets, *shape) from 0 to 1. Each set has a stream of its own."""
        if not self._generators:
            seeds = ([self._entropy, number] for number in self._sets.numbers.tolist())
            self._generators = [np.random.default_rng(seed) for seed in seeds]
        return np.stack([generator.random(shape) for generator in self._generators])

    def subsamples(self, count: int, fraction: float) -> np.ndarray:
        """Bool (sets, count, n): draws of that share of each set's rows, or of its groups, rounded
        down and without replacement."""
        rows, present = self._problem.rows, self._sets.row_weights(self._problem) > 0
        units = present
        if rows.groups is not None:
            units = np.zeros((self.n_sets, rows.units), bool)
            owners, members = np.nonzero(present)
            units[owners, rows.groups[members]] = True
        sizes = np.maximum(np.floor(fraction * units.sum(axis=1) + 1e-9).astype(np.intp), 1)
        keys = self.uniform(count, rows.units) + ~units[:, None, :]
        last = np.take_along_axis(np.sort(keys, axis=2), sizes[:, None, None] - 1, axis=2)
        return rows.spread(keys <= last) & present[:, None, :]

    def default_counts(self) -> np.ndarray:
        """(sets,) for models that only weigh variables: ``n_components`` if the call gave it, and
        otherwise the count with the lowest error of all variables."""
        if self._is_count_given:
            return np.full(self.n_sets, self.n_components)
        return self.score(self.allowed[None]).counts[:, 0]

    def coefficients(
        self, counts: Any, subsets: Any = None, rows: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd (ddof=0), each (sets, r, p), of the coefficients of some models.

        They are in X's own units, but y's are its sds under ``scale_y``.

        Parameters
        ----------
        counts : int array (sets,)
        subsets : bool array (sets, p), optional
        rows : bool array (sets, N, n), optional
            The rows of N models for each set, as from ``subsamples``. By default one of all.
        """
        problem, sets, p = self._problem, self._sets, self.n_variables
        proposals = Proposals.one_each(self._one_each(subsets))
        proposals = proposals._replace(masks=None) if subsets is None else proposals
        own_rows = (sets.row_weights(problem) > 0)[:, None, :]
        rows = own_rows if rows is None else to_host(rows) & own_rows  # No test row can get in.
        counts = np.clip(np.broadcast_to(counts, self.n_sets), 1, self.n_components)
        draws, moments = rows.shape[1], _Moments((self.n_sets, problem.y.shape[1], p))
        rows = rows.reshape(-1, problem.table.n)
        for span in spans(len(rows), self._batches.room // (32 * problem.table.n)):
            owners = np.arange(span.start, span.stop) // draws
            batch = sets.paired(Splits.from_training_rows(rows[span]), owners)
            batch = proposals.on(batch, owners, problem).replace(components=counts[owners])
            for numbers, columns, values in self._batches.coefficients(batch):
                moments.add(owners[numbers], columns, values)
        units = np.sqrt(sets.importance(problem))[..., None]
        return moments.mean * units, np.sqrt(moments.squares / draws) * units

    def score_sparse(self, keep: Any) -> np.ndarray:
        """The error (sets, M) of sparse models with ``keep`` (sets, M, a), at all a components."""
        keep = to_host(keep)
        owners, count = np.repeat(np.arange(self.n_sets), keep.shape[1]), keep.shape[2]
        proposals, error = (
            Proposals(owners, None, owners, keep.reshape(-1, count)),
            np.empty(len(owners)),
        )
        for tried, sums in self._batches.fold_sums(self._sets, proposals, count):
            error[tried] = self._chosen(owners[tried], sums, "fixed").error
        return error.reshape(keep.shape[:2])

    def sparse_subsets(self, keep: Any) -> np.ndarray:
        """Bool (sets, A, p): the variables in each set's model with ``keep`` (sets, A), at 1 to A
        components."""
        kind = self._problem.kind.keeping(to_host(keep))
        return self._batches.supports(self._sets.outer_batch().replace(kind=kind))


def _ranks(keys: np.ndarray) -> np.ndarray:
    """From 1, along the last axis."""
    order, ranks = np.argsort(keys, axis=-1), np.empty(keys.shape)
    order += np.arange(0, keys.size, keys.shape[-1]).reshape(*keys.shape[:-1], 1)
    ranks.ravel()[order] = np.arange(1.0, keys.shape[-1] + 1)
    return ranks


class _Moments:
    """Means and sums of squares about them, merged chunk by chunk so that nothing cancels."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.sizes, self.mean, self.squares = np.zeros((*shape[:2], 1)), *np.zeros((2, *shape))

    def add(self, owners: np.ndarray, columns: slice, values: np.ndarray) -> None:
        """``values`` (S, columns, p), whose ``owners`` (S,) are in order."""
        sets, position, sizes = np.unique(owners, return_inverse=True, return_counts=True)
        cells, flat = (sets, columns), values.reshape(len(values), -1)
        mean, squares = values, 0.0
        if len(sets) < len(owners):
            member = (position == np.arange(len(sets))[:, None]).astype(float)
            mean = member @ flat / sizes[:, None]
            flat -= mean if len(sets) == 1 else mean[position]
            squares = (member @ np.square(flat, out=flat)).reshape(-1, *values.shape[1:])
            mean = mean.reshape(-1, *values.shape[1:])
        before, sizes = self.sizes[cells], sizes[:, None, None]
        step, share = mean - self.mean[cells], sizes / (before + sizes)
        self.squares[cells] += squares + step * step * (before * share)
        self.mean[cells] += step * share
        self.sizes[cells] += sizes
