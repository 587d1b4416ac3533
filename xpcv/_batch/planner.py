"""Choosing a form: the cheapest of those that can do the job within the budget."""

import math
from typing import NamedTuple

from .costs import CPU_PRICES, GPU_PRICES, Footprint, Work
from .forms import FORMS, Form
from .job import Job
from .problem import Problem

_SETTING_UP = 200  # calls


class Plan(NamedTuple):
    form: type[Form]
    cost: float  # in multiply-adds of a large matrix product
    footprint: Footprint


def _scale(problem: Problem) -> bool | str:
    return True if problem.columns.pareto_sd is None else "pareto"


def _candidates(job: Job) -> list[type[Form]]:
    problem = job.problem
    if problem.method == "auto":
        return [form for form in FORMS if form.supports(job) and form.suits(job)]
    named = [form for form in FORMS if form.method == problem.method and form.supports(job)]
    if not named:
        cause = f"scale={_scale(problem)!r}" if problem.scale else f"model={problem.kind.name!r}"
        raise ValueError(
            f"method={problem.method!r} cannot be used with {cause}, which needs the variables "
            "themselves; use method='auto' or 'factor'."
        )
    return named


def _price(form: type[Form], job: Job, prices: Work) -> float:
    return sum([part.priced(prices) for part in form.work(job)])


def choose(job: Job) -> Plan:
    """If no form fits the budget, the job is refused."""
    problem, forms = job.problem, _candidates(job)
    runtime, table = problem.runtime, problem.table
    prices = GPU_PRICES if runtime.place.on_gpu else CPU_PRICES
    costs = [_price(forms[0], job, prices)]
    # No other form can be set up in the time that so small a job takes.
    is_small = costs[0] < _SETTING_UP * prices.calls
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
