"""The order in which ways of fitting are tried, each for the models that the last got wrong."""

import dataclasses
from dataclasses import dataclass

from . import planner
from .planner import Job, Plan

# Sweeps for N-PLS weights that have no closed form.
_SWEEPS = (24, 150, 1500)


@dataclass(frozen=True)
class Rung:
    job: Job
    plan: Plan
    sweeps: tuple[int, ...]  # This rung's, then those still to try.

    @classmethod
    def first(cls, job: Job) -> "Rung":
        problem = job.problem
        modes = len(problem.table.sample_shape) + (job.responses > 1)
        return cls(
            job, planner.choose(job), _SWEEPS if problem.model == "npls" and modes > 2 else (0,)
        )

    @property
    def has_wider_floats(self) -> bool:
        """Whether float32 work may be redone in float64. A dtype that was asked for is kept."""
        problem, runtime = self.job.problem, self.job.problem.runtime
        free = problem.method == "auto" and runtime.backend.dtype is None
        return runtime.itemsize == 4 and free and runtime.place.has_float64()

    @property
    def has_better_form(self) -> bool:
        return self.plan.accuracy < planner.BEST_ACCURACY[self.job.problem.method]

    @property
    def is_last(self) -> bool:
        return not (self.has_better_form or self.has_wider_floats or len(self.sweeps) > 1)

    def next(self, splits: int) -> "Rung":
        """The rung for so many splits that this one got wrong."""
        job, accuracy = dataclasses.replace(self.job, splits=splits), self.plan.accuracy
        if accuracy > 0 and self.has_wider_floats:
            job, accuracy = dataclasses.replace(job, problem=job.problem.in_float64()), 1
        elif self.has_better_form:
            accuracy += 1
        return Rung(job, planner.choose(job, accuracy), self.sweeps[1:] or self.sweeps)
