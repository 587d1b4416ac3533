"""A batch of one problem's models, with the sizes that the planner and the forms ask for."""

from dataclasses import dataclass

from .._engine.kinds import Settings
from .._splitting.subsets import Subsets
from .batch import Batch
from .problem import Problem


@dataclass(frozen=True)
class Job:
    problem: Problem
    batch: Batch
    settings: Settings
    sets: int  # of responses, over all versions of y
    responses: int  # in each
    splits: int  # to plan for: more than the batch has if others follow, and fewer in a refit
    bundle: int  # splits in each
    is_only_batch: bool  # whether the form will serve no other splits
    residuals: bool  # whether the test rows' distances from each model are wanted

    @property
    def components(self) -> int:
        return self.settings.components

    @property
    def coefficients(self) -> bool:
        """Whether results are wanted in X's variables."""
        return self.settings.keeps_weights

    @property
    def careful(self) -> bool:
        """Whether digits come before speed."""
        return self.settings.refit

    @property
    def changed(self) -> int:
        """The most changed rows of a split."""
        return self.batch.changed.shape[1]

    @property
    def tested(self) -> int:
        return self.batch.test.shape[1]

    @property
    def removes_one(self) -> bool:
        """Whether each split leaves out just one row."""
        return self.changed == 1 and self.batch.weights is None

    @property
    def has_orders(self) -> bool:
        return self.batch.orders is not None

    @property
    def subsets(self) -> Subsets | None:
        return self.batch.subsets

    @property
    def has_subsets(self) -> bool:
        return self.subsets is not None

    @property
    def widest(self) -> int:
        """The most variables that a split has."""
        return self.problem.table.p if self.subsets is None else self.subsets.widest

    @property
    def bundles(self) -> int:
        return -(-self.splits // self.bundle)

    @property
    def has_column_factors(self) -> bool:
        return self.problem.scale or self.has_subsets

    @property
    def needs_variables(self) -> bool:
        """Whether X X' is not enough."""
        return self.has_column_factors or self.problem.kind.needs_variables

    @property
    def scored_models(self) -> int:
        """Models with scores of their own. Principal components serve all response sets."""
        return self.splits * (1 if self.problem.kind.principal else self.sets)

    @property
    def products(self) -> int:
        """Rows that go through the shared matrix for each component."""
        return self.scored_models * self.problem.kind.products(self.responses)
