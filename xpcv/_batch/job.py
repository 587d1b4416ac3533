"""What the planner and the forms are told of a batch."""

from typing import NamedTuple

from .._ground.splits import Splits
from .problem import Problem


class Job(NamedTuple):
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
    careful: bool = False  # whether digits come before speed: a refit of doubtful models

    @property
    def scored_models(self) -> int:
        """Models with scores of their own. Principal components serve all response sets."""
        return self.splits * (1 if self.problem.is_principal else self.sets)

    @property
    def products(self) -> int:
        """Rows that go through the shared matrix for each component."""
        several = self.responses > 1 and not self.problem.is_principal
        if several and self.problem.model != "pls":
            return self.scored_models * (self.responses + 1)
        return self.scored_models * (1 + several)
