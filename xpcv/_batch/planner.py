"""Choosing a form: the cheapest of those that can do the job within the budget."""

from collections.abc import Iterator
from typing import NamedTuple

from .costs import FEWEST_ROWS, Footprint, Work, prices_of
from .forms import FORMS, FactorForm, Form
from .job import Job

_SETTING_UP = 200  # calls
# A job under this size takes a few megabytes, and less time than any other form takes to set up.
_TINY = 7e6
# The loop's other calls cost as much as so many more rows and columns of X would.
_MORE_ROWS, _MORE_COLUMNS = 32, 64


class Plan(NamedTuple):
    form: type[Form]
    cost: float  # in multiply-adds of a large matrix product
    footprint: Footprint


TINY = Plan(FactorForm, 0.0, Footprint(0, 0, 0, 0, 0))  # One chunk, with no look at the memory.


def _is_tiny(job: Job) -> bool:
    problem, table = job.problem, job.problem.table
    cells = (table.n + _MORE_ROWS) * (table.p + _MORE_COLUMNS)
    size = cells * job.components * max(job.splits * job.sets, FEWEST_ROWS) * job.responses**2
    if job.residuals or job.coefficients:  # They take passes over X, which a kernel can spare.
        size *= 2.5
    if size > _TINY or problem.method != "auto" or table.runtime.backend.memory is not None:
        return False
    return not (problem.kind.principal or job.has_subsets or problem.needs)


def _obstacle(job: Job) -> str:
    problem = job.problem
    if problem.needs is not None:
        return problem.needs
    if problem.scale:
        return f"scale={True if problem.columns.pareto_sd is None else 'pareto'!r}"
    return "this search" if job.has_subsets or job.has_orders else f"model={problem.kind.name!r}"


def _candidates(job: Job) -> Iterator[type[Form]]:
    method, needs = job.problem.method, job.problem.needs
    for form in FORMS:
        is_able = form.takes == needs and form.supports(job)
        if is_able and (form.suits(job) if method == "auto" else form.method == method):
            yield form


def _price(form: type[Form], job: Job, prices: Work) -> float:
    return sum([part.priced(prices) for part in form.work(job)])


def _cheapest_first(job: Job) -> Iterator[tuple[float, type[Form]]]:
    prices, forms = prices_of(job), _candidates(job)
    if (first := next(forms, None)) is None:
        raise ValueError(
            f"method={job.problem.method!r} cannot be used with {_obstacle(job)}, which needs the "
            "variables themselves; use method='auto' or 'factor'."
        )
    priced = [(_price(first, job, prices), first)]
    # No other form can be set up in the time that so small a job takes.
    if priced[0][0] < _SETTING_UP * prices.calls and not job.has_subsets:
        yield priced.pop()
    priced += [(_price(form, job, prices), form) for form in forms]
    yield from sorted(priced, key=lambda own: own[0])


def choose(job: Job) -> Plan:
    """If no form fits the budget, the job is refused."""
    if _is_tiny(job):
        return TINY
    problem, too_large = job.problem, []
    runtime, table = problem.runtime, problem.table
    for cost, form in _cheapest_first(job):
        plan = Plan(form, cost, form.footprint(job))
        if plan.footprint.least * runtime.itemsize <= runtime.budget:
            return plan
        too_large.append(plan)
    smallest = min(too_large, key=lambda plan: plan.footprint.least)
    fix = "use fewer components or float32"
    if problem.method != "auto":
        fix += ", or method='auto'"
    elif problem.kind.principal and problem.scale:
        fix += ", or scale=False (scaled principal components need a dense X for each split)"
    what = f"Fitting one {table.n:,} x {table.p:,} model in the {smallest.form.method} form"
    runtime.require(what, smallest.footprint.least, fix)
    return smallest
