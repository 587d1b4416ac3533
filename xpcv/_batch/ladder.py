"""The order in which ways of fitting are tried, each for the models that the last got wrong.

The first is chosen so that it passes the audit; the others are a net.
"""

from dataclasses import replace

from . import planner
from .job import Job
from .problem import Problem
from .spectrum import ONE_PASS, SQUARABLE, Spectrum


def _may_widen(problem: Problem) -> bool:
    """Whether float32 work may be done in float64. A dtype that was asked for is kept."""
    return problem.method == "auto" and problem.runtime.widened() is not problem.runtime


def _falls(problem: Problem, count: int) -> bool:
    """Whether the spectrum is not flat."""
    return Spectrum.of(problem.table, count).exceeds(SQUARABLE)


def _is_steep(job: Job) -> bool:
    return Spectrum.of(job.problem.table, job.components).exceeds(ONE_PASS)


def _loses_unseen(job: Job) -> bool:
    """Whether the model loses digits in float32 that no audit would see, as those with gaps do."""
    return job.problem.kind.needs_float64(job.responses, lambda: _is_steep(job))


def for_new_rows(problem: Problem, count: int) -> Problem:
    """For models that are kept. No audit sees the rows that they will predict, and on a steep
    spectrum one wrong cell in those would magnify float32's errors beyond the aim."""
    is_at_risk = _may_widen(problem) and problem.kind.supervised and problem.observed is None
    return problem.in_float64() if is_at_risk and _falls(problem, max(count, 1)) else problem


class Attempt:
    """One way to fit. ``efforts`` are this attempt's, and then those still to try."""

    def __init__(self, job: Job, efforts: tuple[int, ...]) -> None:
        self.has_wider_floats, self.efforts = _may_widen(job.problem), efforts
        settings = replace(
            job.settings,
            effort=efforts[0],
            provisional=self.has_wider_floats,
            # On a flat spectrum no direction is so much larger than those taken before it.
            looks_ahead=self.has_wider_floats and _falls(job.problem, job.components),
        )
        self.job = replace(job, settings=settings)
        self.plan = planner.choose(self.job)
        self.is_last = job.careful and not self.has_wider_floats and len(efforts) == 1

    @classmethod
    def first(cls, job: Job) -> "Attempt":
        problem = job.problem
        efforts = problem.kind.efforts(problem.table.sample_shape, job.responses)
        if not _may_widen(problem):
            return cls(job, efforts)
        narrow = None if problem.observed is not None or _loses_unseen(job) else cls(job, efforts)
        if narrow and not narrow.plan.form.needs_float64(narrow.job):
            return narrow
        wide = cls(replace(job, problem=problem.in_float64()), efforts)
        # With half the room, float64 may take a form that float32 serves as well.
        if narrow and (plan := planner.in_float32(narrow.job, wide.plan.form)):
            narrow.plan = plan
            return narrow
        return wide

    def lacks_float64(self) -> bool:
        """Whether it had to stay in float32, although that is likely to spoil the model."""
        job = self.job
        return job.problem.runtime.itemsize == 4 and _loses_unseen(job) and _is_steep(job)

    def next(self, splits: int) -> "Attempt":
        """The attempt for so many splits that this one got wrong."""
        job = replace(self.job, splits=splits, is_only_batch=False, bundle=1)
        if self.has_wider_floats:
            job = replace(job, problem=job.problem.in_float64())
        else:
            job = replace(job, settings=replace(job.settings, refit=True))
        return Attempt(job, self.efforts[1:] or self.efforts)
