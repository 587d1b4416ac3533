"""Choosing a form: the cheapest of those that can do the job within the budget."""

from collections.abc import Callable
from typing import NamedTuple

from .._ground.spelling import ArgumentError, spelt
from .._ground.tuning import Work
from . import costs, forms
from .costs import Footprint
from .forms import Form
from .job import Job

FORMS: dict[type[Form], tuple[Callable[[Job], list[Work]], Callable[[Job], Footprint]]] = {
    forms.FactorForm: (costs.factor_work, costs.factor_footprint),
    forms.CompactForm: (costs.compact_work, costs.compact_footprint),
    forms.KernelForm: (costs.kernel_work, costs.kernel_footprint),
    forms.GramForm: (costs.gram_work, costs.gram_footprint),
    forms.DiagonalForm: (costs.diagonal_work, costs.diagonal_footprint),
    forms.GatheredForm: (costs.gathered_work, costs.gathered_footprint),
    forms.SubsetKernelForm: (costs.subset_kernel_work, costs.subset_kernel_footprint),
    forms.LearnedForm: (costs.learned_work, costs.learned_footprint),
    forms.RescaledKernelForm: (costs.kernel_work, costs.rescaled_kernel_footprint),
    forms.RescaledFactorForm: (costs.factor_work, costs.rescaled_factor_footprint),
    forms.RecipeForm: (costs.recipe_work, costs.recipe_footprint),
    forms.GappyForm: (costs.gappy_work, costs.gappy_footprint),
}


class Plan(NamedTuple):
    form: type[Form]
    cost: float  # in multiply-adds of a large matrix product
    footprint: Footprint


def _obstacle(job: Job) -> str:
    problem = job.problem
    if problem.observed is not None:
        return spelt("missing", "skip")
    if problem.needs is not None:
        return problem.needs
    if problem.scale:
        return spelt("scale", True if problem.columns.pareto_sd is None else "pareto")
    return "this search" if job.has_subsets or job.has_orders else spelt("model", problem.kind.name)


def _plans(job: Job) -> list[Plan]:
    method, prices, plans = job.problem.method, job.problem.runtime.profile.prices, []
    for form, (work, footprint) in FORMS.items():
        is_able = form.takes == job.problem.needs and form.supports(job)
        if is_able and (form.suits(job) if method == "auto" else form.method == method):
            own = prices.widened() if form.needs_float64(job) else prices
            plans.append(Plan(form, sum(part.priced(own) for part in work(job)), footprint(job)))
    if not plans:
        raise ArgumentError(
            "method",
            method,
            f"cannot be used with {_obstacle(job)}, which needs the "
            f"variables themselves; use {spelt('method', 'auto')} or 'factor'.",
        )
    return plans


def in_float32(job: Job, form: type[Form]) -> Plan | None:
    """That form's plan for a float32 job, if it suits it and need not be in float64."""
    if form.needs_float64(job):
        return None
    return next((plan for plan in _plans(job) if plan.form is form), None)


def choose(job: Job) -> Plan:
    """If no form fits the budget, the job is refused."""
    problem, plans = job.problem, _plans(job)
    runtime, table = problem.runtime, problem.table
    room = runtime.budget / runtime.itemsize
    if fitting := [plan for plan in plans if plan.footprint.least <= room]:
        return min(fitting, key=lambda plan: plan.cost)
    smallest = min(plans, key=lambda plan: plan.footprint.least)
    fix = "use fewer components or Backend(dtype='float32')"
    if problem.method != "auto":
        fix += f", or {spelt('method', 'auto')}"
    elif problem.kind.principal and problem.scale:
        fix += (
            f", or {spelt('scale', False)} (scaled principal components need a dense X for each "
            "split)"
        )
    what = f"Fitting one {table.n:,} x {table.p:,} model in the {smallest.form.method} form"
    runtime.require(what, smallest.footprint.least, fix)
    return smallest
