"""Choosing a form: the cheapest of those that can do the job within the budget."""

import math
from typing import NamedTuple

from .costs import Footprint, Work, prices_of
from .forms import FORMS, Form
from .job import Job

_SETTING_UP = 200  # calls


class Plan(NamedTuple):
    form: type[Form]
    cost: float  # in multiply-adds of a large matrix product
    footprint: Footprint


def _obstacle(job: Job) -> str:
    problem = job.problem
    if problem.needs is not None:
        return problem.needs
    if problem.scale:
        return f"scale={True if problem.columns.pareto_sd is None else 'pareto'!r}"
    return "this search" if job.has_subsets or job.has_orders else f"model={problem.kind.name!r}"


def _candidates(job: Job) -> list[type[Form]]:
    problem, needs = job.problem, job.problem.needs
    able = [form for form in FORMS if form.takes == needs and form.supports(job)]
    if problem.method == "auto":
        return [form for form in able if form.suits(job)]
    named = [form for form in able if form.method == problem.method]
    if not named:
        raise ValueError(
            f"method={problem.method!r} cannot be used with {_obstacle(job)}, which needs the "
            "variables themselves; use method='auto' or 'factor'."
        )
    return named


def _price(form: type[Form], job: Job, prices: Work) -> float:
    return sum([part.priced(prices) for part in form.work(job)])


def choose(job: Job) -> Plan:
    """If no form fits the budget, the job is refused."""
    problem, forms = job.problem, _candidates(job)
    runtime, table, prices = problem.runtime, problem.table, prices_of(job)
    costs = [_price(forms[0], job, prices)]
    # No other form can be set up in the time that so small a job takes.
    is_small = costs[0] < _SETTING_UP * prices.calls and not job.has_subsets
    costs += [math.inf if is_small else _price(form, job, prices) for form in forms[1:]]
    too_large = []
    for position in sorted(range(len(forms)), key=costs.__getitem__):
        plan = Plan(forms[position], costs[position], forms[position].footprint(job))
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
