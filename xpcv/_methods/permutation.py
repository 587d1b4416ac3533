"""The permutation test: could the model do as well if y had nothing to do with X?"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._batch.arguments import Options, open_problem
from .._batch.problem import Problem
from .._batch.solver import Solver
from .._batch.tasks import losses
from .._ground import checks, memory
from .._ground.alerts import DataWarning, warn
from .._ground.backend import Backend
from .._ground.cv_argument import make_splits
from .._ground.libraries import Array, to_host
from .._ground.splits import PAD, Splits
from .._ground.splitters import KFold, Splitter
from .._ground.storage import public
from .._ground.threads import spans
from . import selection
from .classification import warn_of_unseen_classes
from .errors import held_out_weights, importance, reuse_of
from .result import Columns, Seeded

_ENOUGH_ARRANGEMENTS = 20.5  # With fewer, p stays at 0.05 or above.


@public()
@dataclass(frozen=True, repr=False, eq=False)
class PermutationTest(Seeded):
    """The cross-validated score of the real y among those of shuffled ones. Plot kinds: ``"null"``.

    Attributes
    ----------
    statistic : float
        Q2, pooled over the responses, or for classes the share classed correctly.
    null : array (n_permutations,)
        The same for each permutation, at its own chosen count.
    pvalue : float
        (b + 1) / (B + 1), where b of the B permutations do at least as well.
    n_components : int
        The count chosen for the real y.
    null_components : int array (n_permutations,)
    metric : {"q2", "accuracy"}
    """

    statistic: float
    null: Array
    pvalue: float
    n_components: int
    null_components: Array
    metric: str
    _most: int = dataclasses.field(kw_only=True, default=0)  # components tried

    def _title(self) -> str:
        return f"Permutation test: {self.metric} of {self.null.shape[0]:,} permutations"

    def _columns(self) -> Columns:
        quantiles = np.array([0.05, 0.5, 0.95, 0.99, 1])
        return {"quantile": quantiles, self.metric: np.quantile(to_host(self.null), quantiles)}

    def _notes(self) -> list[str]:
        count = checks.counted(self.n_components, "component")
        notes = [f"Observed {self.statistic:.5g} with {count}; p = {self.pvalue:.3g}."]
        return notes + selection.last_count_notes(self.n_components, self._most)


class _Shuffler:
    """Draws the row of y that each row of X is paired with."""

    def __init__(self, problem: Problem) -> None:
        self.rng, n = problem.rng, problem.table.n
        # Rows with no weight take no part, so their y stays where it is.
        self.n, self.active = n, np.flatnonzero(problem.listed_rows())
        groups = np.arange(n) if problem.rows.groups is None else problem.rows.groups
        _, first, self.groups, sizes = np.unique(
            groups[self.active], return_index=True, return_inverse=True, return_counts=True
        )
        y = problem.y[self.active]
        self.members = np.argsort(self.groups, kind="stable")
        self.starts = np.cumsum(sizes) - sizes
        self.within = np.zeros(len(y), np.int64)
        self.kinds = np.zeros_like(sizes)  # Groups trade only with their own kind.
        if (y != y[first][self.groups]).any():
            self.kinds = sizes
            self.within[self.members] = np.arange(len(y)) - np.repeat(self.starts, sizes)
            if len(np.unique(sizes)) == len(sizes):
                raise ValueError(
                    f"groups has {len(sizes)} groups, all of different sizes and with y varying "
                    "inside them, so none can trade places; average y within groups."
                )
        self._warn_if_few(y[first], sizes)

    def _warn_if_few(self, first_y: np.ndarray, sizes: np.ndarray) -> None:
        """From each group's first row of y, and its size."""

        def log_orders(labels: np.ndarray) -> float:
            counts = np.unique(labels, axis=0, return_counts=True)[1]
            return sum(math.lgamma(count + 1) for count in counts.tolist())

        # Where y is constant within groups, those with the same y trade to no effect.
        logarithm = log_orders(self.kinds) - (0 if self.kinds.any() else log_orders(first_y))
        alone = np.bincount(self.kinds)[self.kinds] == 1
        if logarithm < math.log(_ENOUGH_ARRANGEMENTS):
            count = round(math.exp(logarithm))
            ways = checks.counted(count, "way")
            cause = f"y can be arranged in only {ways}, so p cannot fall much below {1 / count:.2g}"
        elif 2 * sizes[alone].sum() > sizes.sum():
            kept = f"{sizes[alone].sum():,} of {sizes.sum():,} rows"
            cause = f"{kept} keep their y in every permutation, so p will be large"
        else:
            return
        fix = "Use more samples."
        if self.kinds.any():
            fix = "Only groups of one size trade; average y within groups, and any two can."
        warn(f"{cause}, however good the model is. {fix}", DataWarning)

    def draw(self, count: int) -> np.ndarray:
        keys = self.rng.random((count, len(self.kinds))) + self.kinds
        donors = np.empty(keys.shape, np.int64)
        donors[:, np.argsort(self.kinds, kind="stable")] = np.argsort(keys, axis=1)
        orders = np.tile(np.arange(self.n), (count, 1))
        taken = self.members[self.starts[donors][:, self.groups] + self.within]
        orders[:, self.active] = self.active[taken]
        return orders


def _blind_splits(problem: Problem, cv: Any) -> Splits:
    """Folds balanced on the real y would favour it over the shuffled ones, so ours ignore y."""
    if not (cv is None or checks.is_count(cv) or isinstance(cv, Splitter)):
        return problem.splits(cv)
    if isinstance(cv, KFold) and cv.stratify is True:
        cv = dataclasses.replace(cv, stratify=False)
    blind = dataclasses.replace(problem.rows, target=None, classes=False)
    splits = make_splits(cv, blind, problem.seed)
    problem.warn_of_twins(splits)
    return splits


def permutation_test(
    X: Any,
    y: Any,
    n_components: int | None = None,
    *,
    n_permutations: int = 999,
    model: str = "pls",
    cv: Any = None,
    rule: str = "min",
    parsimony: float = 1.0,
    classify: bool = False,
    variables: Any = None,
    center: bool = True,
    scale: bool | str = False,
    scale_y: bool = False,
    sample_weight: Any = None,
    groups: Any = None,
    rng: Any = 0,
    method: str = "auto",
    backend: Backend | str | None = None,
    progress: bool | None = None,
) -> PermutationTest:
    """Test whether X predicts y better than chance. All permutations are one batch.

    The count, from 1 to ``n_components``, is chosen anew for each permutation, so the choice does
    not flatter the p-value. All use the same splits, which xpcv's splitters draw without
    looking at y.

    Parameters
    ----------
    n_permutations : int, default 999
    rule : {"min", "one-se", "diffnext", "relchange"}
    parsimony : float, default 1
    classify : bool, default False
        Take y as class labels.
    groups : labels (n,), optional
        Whole groups trade their y: any two if y is constant within groups, and otherwise those
        of the same size.

    The other arguments are as in ``cross_validate``.
    """
    options = Options(
        center, scale, scale_y, sample_weight, groups, rng, method, backend, progress, variables
    )
    versions = 1 + checks.count("n_permutations", n_permutations)
    checks.choice("rule", rule, selection.FOLD_RULES)
    parsimony = checks.non_negative("parsimony", parsimony)
    with open_problem(
        X, y, model, options, classify=checks.flag("classify", classify), fits=10 * versions
    ) as problem:
        if not problem.y_moments()[1].any():
            raise ValueError(
                "y is constant, so shuffling it changes nothing; pass a y that varies."
            )
        memory.require_on_host("Holding the null", 32.0 * versions, "use fewer permutations")
        splits = _blind_splits(problem, cv)
        selection.require_standard_error(rule, len(splits), "cv")
        count = problem.component_count(n_components, splits)
        if classify:
            warn_of_unseen_classes(problem, splits)
        shuffler = _Shuffler(problem)
        (n, r), eps = problem.y.shape, problem.runtime.eps
        tested = splits.test[splits.test != PAD]
        usage = np.bincount(
            tested, held_out_weights(problem, tested), n
        )  # Each row's weight as a test.
        fold_weights = splits.test_weights(problem.weights).sum(axis=1)
        reuse = reuse_of(tested, held_out_weights(problem, tested))
        counts_for = np.ones(1) if classify else importance(problem)

        scores, chosen = np.empty(versions), np.empty(versions, np.int64)
        kept = (count + 1) * (splits.test.size if classify else len(splits) * r)
        step = min(problem.runtime.budget // 8, 64 << 20) // (8 * (3 * kept + 4 * n * r))
        sets = r if problem.kind.separate else 1
        with Solver(problem, count, total=versions * len(splits) * sets) as solver:
            for some in spans(versions, step):
                orders = shuffler.draw(some.stop - some.start)
                if some.start == 0:
                    orders[0] = np.arange(n)
                sums = (losses(solver, splits, orders)[:, 0] @ counts_for).swapaxes(
                    0, 1
                )  # (P, S, A + 1)
                totals = sums.sum(axis=1)
                if rule == "min":
                    best = selection.minimum(totals[:, 1:], eps, totals[:, :1])
                else:
                    mean, se = selection.fold_statistics(
                        sums, fold_weights, reuse, problem.weights is not None
                    )
                    best = selection.by_folds(
                        rule, mean[:, 1:], se[:, 1:], parsimony, eps, mean[:, :1]
                    )
                baseline = usage.sum()
                if not classify:
                    shuffled, weights = problem.y[orders], problem.row_weights()
                    shuffled -= (weights @ shuffled)[:, None, :] / weights.sum()
                    baseline = usage @ shuffled**2 @ counts_for
                chosen[some] = 1 + best
                scores[some] = 1 - totals[np.arange(len(best)), 1 + best] / baseline
        # A permutation that only swaps equal values ties with the real y, up to rounding.
        as_good = int(
            np.sum(
                scores[1:]
                >= scores[0] - (1e-12 if classify else eps**0.5) * (1 - scores[0] + eps**0.5)
            )
        )
        return PermutationTest(
            float(scores[0]),
            problem.export(scores[1:]),
            (as_good + 1) / versions,
            int(chosen[0]),
            problem.export(chosen[1:]),
            "accuracy" if classify else "q2",
            _most=count,
            seed=problem.seed.number,
        )
