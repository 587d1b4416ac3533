"""The order in which ways of fitting are tried, each for the models that the last got wrong.

The first is chosen so that it passes the audit; the others are a net.
"""

from typing import NamedTuple

from . import planner
from .job import Job
from .planner import Plan


class Rung(NamedTuple):
    job: Job
    plan: Plan
    efforts: tuple[int, ...]  # This rung's, then those still to try.

    @classmethod
    def first(cls, job: Job) -> "Rung":
        problem = job.problem
        efforts = problem.kind.efforts(problem.table.sample_shape, job.responses)
        return cls(job, planner.choose(job), efforts)

    @property
    def has_wider_floats(self) -> bool:
        """Whether float32 work may be redone in float64. A dtype that was asked for is kept."""
        problem, runtime = self.job.problem, self.job.problem.runtime
        free = problem.method == "auto" and runtime.backend.dtype is None
        return runtime.itemsize == 4 and free and runtime.place.has_float64()

    @property
    def is_last(self) -> bool:
        return self.job.careful and not self.has_wider_floats and len(self.efforts) == 1

    def next(self, splits: int) -> "Rung":
        """The rung for so many splits that this one got wrong."""
        job = self.job._replace(splits=splits, only_batch=None)
        if self.has_wider_floats:
            job = job._replace(problem=job.problem.in_float64())
        else:
            job = job._replace(careful=True)
        return Rung(job, planner.choose(job), self.efforts[1:] or self.efforts)
