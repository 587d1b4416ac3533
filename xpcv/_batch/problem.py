"""A checked problem, as the batch and the methods see it."""

import abc
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._engine.kinds import Kind
from .._ground import checks, memory
from .._ground.alerts import DataWarning, warn
from .._ground.libraries import Array, Place, to_host
from .._ground.moments import mean_and_sd
from .._ground.runtime import Runtime
from .._ground.spelling import ArgumentError, spelt
from .._inputs.inputs import Labels, sample_weights
from .._inputs.weights import effective_size, is_listed
from .._splitting.cv_argument import each_in_turn, make_splits, parted, redrawing
from .._splitting.replicates import Replicates
from .._splitting.rows import Rows
from .._splitting.splits import Splits
from .._table.table import Table
from .batch import Batch
from .recipe_stack import RecipeStack
from .treatment import Learner

DEFAULT_COMPONENTS = 20
_MANY_TWINS = 0.25  # The share of the tests from which they call for a warning, not just a note.
_ROWS_MEMORISED = 20  # For each variable. A model of more distinct rows gains little from twins.


def twins_note(count: int, grouped_by: tuple[str, ...]) -> str:
    tests = checks.counted(count, "time")
    if grouped_by:
        return (
            f"In the splits that were given, a row was tested against a replicate of itself "
            f"{tests} (told by {' and '.join(grouped_by)}); pass a number of folds, or name the "
            "groups."
        )
    return (
        f"A row was tested against a copy of itself {tests}; give rows that repeat one another the "
        f"same label in {spelt('groups')}."
    )


@dataclass(frozen=True)
class Columns:
    """What the table's factors stand for."""

    unit: float  # The table's values times this are centred and scaled X.
    kept: np.ndarray | None  # (p,) the ``variables``; the others have a factor of zero
    pareto_sd: np.ndarray | None  # (p,) each column's sd in the table, under Pareto scaling


class Goal(abc.ABC):
    """What y is, and so what an error is: all in which regression and classes differ."""

    one_hot: bool  # whether each column of y stands for a class
    codes: Any = None  # (n,) each row's class

    @abc.abstractmethod
    def losses(self, solver: Any, batch: Splits, orders: Any = None, segments: int = 1) -> Any:
        """The ``Losses`` that gather the errors of a batch."""

    @abc.abstractmethod
    def loss_size(self, problem: "Problem", tested: int) -> int:
        """The values that those hold for one count of a split with so many test rows."""

    @abc.abstractmethod
    def importance(self, problem: "Problem", sets: Batch) -> np.ndarray:
        """(C, columns) what each column of the losses counts for in a choice. It goes by the
        training rows of C calibration ``sets``, so that their test rows have no say."""

    @abc.abstractmethod
    def error(self, problem: "Problem", mean_loss: np.ndarray) -> np.ndarray:
        """As users know it."""

    @abc.abstractmethod
    def check(self, problem: "Problem", splits: Splits) -> None:
        """Warn if the splits cannot show the error."""


class Targets(NamedTuple):
    values: np.ndarray  # (n[, r]) what is fitted
    target: np.ndarray | None  # (n,) what splitters may go by
    goal: Goal
    weights: np.ndarray | None
    unlabelled: np.ndarray | None


class Source(NamedTuple):
    """What the table was made from, so that another step can be tried on it."""

    X: Any
    labels: Labels
    options: Any


@dataclass(frozen=True)
class Problem:
    """Checked inputs. X stays where the work is done; y and all else are small, on the host."""

    table: Table  # X near its centre, and scaled as the model of all rows is
    columns: Columns
    kind: Kind
    labels: Labels
    step: Any  # The preprocessing, fitted to all rows. The table holds its result.
    learner: Learner | None  # If given, each split must learn the preprocessing anew.
    observed: np.ndarray | None  # (n, p) if X has gaps. The table has means in them.
    y: np.ndarray  # (n, r) float64
    y_is_vector: bool
    weights: np.ndarray | None  # (n,)
    rows: Rows
    replicates: Replicates | None
    center: bool
    scale: bool  # whether each split scales X afresh
    scale_y: bool
    method: str
    progress: bool | None
    seed: checks.Seed
    home: Place  # Where results go.
    goal: Goal
    by_response: list[Targets] | None  # if the responses are modelled apart, and on other rows
    source: Source
    skips_gaps: bool  # whether its models are to take new rows that have gaps
    unlabelled: np.ndarray | None  # (n,) rows with no y. They have a stand-in, and no weight.
    recipes: RecipeStack | None = (
        None  # If given, the splits are fitted to these, not to the table.
    )

    def replace(self, **changes: Any) -> "Problem":
        return replace(self, **changes)

    def on_all_rows(self) -> "Problem":
        """For the model of all rows, which the table is already treated and scaled for."""
        return replace(self, scale=False, learner=None)

    def restricted(self, kept: np.ndarray) -> "Problem":
        """With only these variables (p,)."""
        table = self.table.rescaled(self.runtime.array(kept))
        return replace(self, table=table, columns=replace(self.columns, kept=kept))

    def without(self, rows: np.ndarray) -> "Problem":
        """With no weight on these rows (n,). The table stays as it is, so only for folds."""
        return self.replace(weights=sample_weights(self.row_weights() * ~rows, self.table.n, None))

    def refitted_without(self, rows: np.ndarray) -> "Problem":
        """The same for the model of all rows, whose sds must not depend on those rows either."""
        problem, table, pareto_sd = self.without(rows), self.table, self.columns.pareto_sd
        if not self.scale:
            return problem
        before, after = (
            to_host(table.inverse_sd(weighted.device_weights())) for weighted in (self, problem)
        )
        ratio = (after / np.where(before > 0, before, np.inf)).astype(float)
        if pareto_sd is not None:
            ratio **= 0.5
            pareto_sd = pareto_sd / np.where(ratio > 0, ratio, 1)
        columns = replace(self.columns, pareto_sd=pareto_sd)
        return problem.replace(table=table.rescaled(self.runtime.array(ratio)), columns=columns)

    @property
    def is_separable(self) -> bool:
        """Whether it is several regressions, each free to have its own count and rows."""
        return self.kind.separate and not self.goal.one_hot and self.y.shape[1] > 1

    @property
    def response_sets(self) -> int:
        """The models of one split."""
        return self.y.shape[1] if self.kind.separate else 1

    @property
    def needs(self) -> str | None:
        """What calls for a form of its own, if anything does."""
        if self.recipes is not None:
            return "several recipes"
        if self.observed is not None:
            return "gaps"
        return None if self.learner is None else "preprocessing that learns"

    def most_gaps(self) -> int:
        """In any one row."""
        assert self.observed is not None
        return self.table.p - int(np.count_nonzero(self.observed, axis=1).min())

    def measured(self) -> np.ndarray:
        """y (n, r), with NaN where it is missing."""
        return (
            self.y
            if self.unlabelled is None
            else np.where(self.unlabelled[:, None], np.nan, self.y)
        )

    def in_float64(self) -> "Problem":
        return self.replace(table=self.table.on(self.runtime.widened()))

    @property
    def runtime(self) -> Runtime:
        return self.table.runtime

    @property
    def rng(self) -> np.random.Generator:
        return self.seed.generator

    @property
    def tolerates_squaring(self) -> bool:
        return self.kind.tolerates_squaring(1 if self.kind.separate else self.y.shape[1])

    def row_weights(self) -> np.ndarray:
        return np.ones(self.table.n) if self.weights is None else self.weights

    def listed_rows(self) -> np.ndarray:
        """(n,) those whose weight puts them in counts and lists."""
        return is_listed(self.row_weights())

    def rows_per_sample(self) -> float:
        """How many rows it takes to make one independent sample, with groups or uneven weights."""
        weights = self.row_weights()
        total = float(weights.sum())
        return total / effective_size(weights, total, self.rows.groups)

    @property
    def x_unit(self) -> float:
        """What the table's values must be multiplied by to give centred and scaled X."""
        return self.columns.unit

    def x_factor(self) -> np.ndarray:
        """(p,) what the model of all rows multiplies each centred column by."""
        if self.table.factor is None:
            return np.ones(self.table.p)
        return to_host(self.table.factor).astype(float) * self.x_unit

    def coefficient_factor(self) -> np.ndarray:
        """(p,) that takes the coefficients of fold models from the table's units to X's own."""
        if self.learner is None or self.observed is not None:
            return self.x_factor() / self.x_unit
        return np.full(self.table.p, self.learned_unit) * (
            1 if self.columns.kept is None else self.columns.kept
        )

    @property
    def learned_unit(self) -> float:
        """Takes a split's own treated X to the table's units, but with no sd taken out."""
        return self.x_unit ** -(1 + (self.columns.pareto_sd is not None))

    @property
    def n_variables(self) -> int:
        kept = self.columns.kept
        return self.table.p if kept is None else int(np.count_nonzero(kept))

    def mean_row(self) -> np.ndarray:
        """(p,) in raw units, on the host."""
        return self.table.in_raw_units(to_host(self.table.mean(self.device_weights())))

    def device_weights(self) -> Array:
        return None if self.weights is None else self.runtime.array(self.weights)

    def splits(self, cv: Any, name: str = "cv") -> Splits:
        splits = make_splits(cv, self.rows, self.seed, name)
        self.warn_of_twins(splits)
        return splits

    def splits_or_each_sample(self, cv: Any) -> Splits:
        """For the methods that leave out one sample at a time unless they are told otherwise."""
        if cv is None and self.rows.grouped_by:
            return each_in_turn(self.rows)
        return self.splits("loo" if cv is None else cv)

    def repeated_splits(self, cv: Any, repeats: int, name: str = "cv") -> list[Splits]:
        """Drawn anew each time, if ``cv`` draws at all."""
        cv, seed = redrawing(cv, self.seed)
        drawn = [make_splits(cv, self.rows, seed, name) for _ in range(repeats)]
        self.warn_of_twins(drawn[0])
        return drawn

    def count_twins(self, splits: Splits) -> int:
        """The tests of a row that has a replicate among the training rows."""
        replicates = self.replicates
        return 0 if replicates is None else int(parted(splits, replicates.codes).sum())

    def warn_of_twins(self, splits: Splits) -> None:
        if not (count := self.count_twins(splits)):
            return
        assert self.replicates is not None
        certain = self.replicates.certain
        is_many = parted(splits, certain).mean() >= _MANY_TWINS
        if is_many and certain.max() < _ROWS_MEMORISED * self.table.p:
            note = twins_note(count, self.rows.grouped_by)
            warn(f"{note} Their errors are too low.", DataWarning)

    def component_count(
        self, n_components: Any, splits: Splits | None = None, least: int = 1
    ) -> int:
        """The checked count. By default it is what every split can hold, up to 20."""
        rows = self.table.n if self.weights is None else int(np.count_nonzero(self.weights))
        bound = min(rows - self.center, self.n_variables)

        def size() -> str:
            return checks.counted(rows, "row") + " (less 1 for the mean)" * self.center

        if bound < 1:
            raise ValueError(f"X has {size()}, which leaves no component; pass more rows.")
        if n_components is None:
            if splits is not None:
                smallest = splits.training_range(self.weights)[0]
                bound = max(1, min(bound, smallest - self.center))
            return min(bound, self.kind.most_components or DEFAULT_COMPONENTS)
        if (n_components := checks.count("n_components", n_components, least)) > bound:
            raise ArgumentError(
                "n_components",
                n_components,
                f"is more than {size()} and "
                f"{checks.counted(self.n_variables, 'variable')} can hold; use at most {bound}.",
            )
        if n_components > (most := self.kind.most_components or bound):
            raise ValueError(
                f"{spelt('n_components', n_components)}, but keep has a count for only "
                f"{checks.counted(most, 'component')}; give one for each, or one for all."
            )
        return int(n_components)

    def y_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The weighted mean and sd (ddof=1) of each response; the sd of a constant one is 0."""
        return mean_and_sd(self.y.astype(float, copy=False), self.weights)

    def allocate(self, what: str, shape: tuple[int, ...], dtype: Any = None) -> np.ndarray:
        """Room on the host for a result, refused at once if it would not fit where X is."""
        dtype = self.runtime.result_dtype if dtype is None else np.dtype(dtype)
        return memory.allocate(what, shape, dtype, self.home)

    def export(self, x: Any, by_response: bool = False) -> Array:
        """A host array in X's library and device, and if it is real in the dtype of results.

        With ``by_response`` the last axis goes if y was a vector.
        """
        x = np.asarray(x)[..., 0] if by_response and self.y_is_vector else np.asarray(x)
        return self.home.deliver(x, self.runtime.result_dtype)
