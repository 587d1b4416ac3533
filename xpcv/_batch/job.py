"""What the planner and the forms are told of a batch."""

from dataclasses import dataclass

from .._ground.splits import Splits
from .._ground.subsets import Subsets
from .problem import Problem


@dataclass(slots=True)
class Job:
    problem: Problem
    components: int
    splits: int
    changed: int  # the most changed rows of a split
    tested: int  # and the most test rows
    removes_one: bool  # whether each split leaves out just one row
    sets: int
    responses: int
    coefficients: bool  # whether results are wanted in X's variables
    only_batch: Splits | None = None  # the splits, if the form will serve no others
    residuals: bool = False  # whether the test rows' distances from each model are wanted
    subsets: Subsets | None = None  # if the splits differ in their variables
    bundle: int = 1  # So many splits in turn share a subset, or a training set that steps learn.
    has_orders: bool = False  # whether the splits differ in their y
    careful: bool = False  # whether digits come before speed: a refit of doubtful models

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
