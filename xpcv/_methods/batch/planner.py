"""What each form would cost for a job, and so which to try first and which to fall back on.

Costs are in multiply-adds of a large matrix product. The other rates were measured against it.
"""

import dataclasses
from dataclasses import dataclass

from ..._ground.splits import Splits
from ..problem import Problem
from .covariance_form import CovarianceForm, keeps_rows
from .forms import FactorForm, Form, KernelForm
from .partition_form import PartitionForm

_PASS = 24  # an element of an element-wise pass
_VECTOR = 10  # an element of a matrix-vector product; thin matrix products cost no less
_CACHED = 2**19  # elements; a larger matrix is fetched and packed anew for each thin product
_EIGH = 13  # times k**3
_SVD = 30  # times n * k * min(n, k)
_CALL = 6e4  # one array operation, however small

# The highest ``Plan.accuracy`` that each ``method=`` allows.
BEST_ACCURACY = {"auto": 2, "factor": 2, "covariance": 1, "kernel": 0}


@dataclass(frozen=True)
class Job:
    problem: Problem
    components: int
    splits: int
    changed: int  # the most changed rows of a split
    tested: int  # and the most test rows
    removes_one: bool  # whether each split leaves out just one row
    sets: int
    responses: int
    coefficients: bool
    partition: Splits | None = None  # the splits, if they are a few folds and the only batch

    @classmethod
    def of(
        cls,
        problem: Problem,
        count: int,
        splits: Splits,
        shape: tuple[int, ...],
        coefficients: bool,
    ) -> "Job":
        changed, tested = splits.changed.shape[1], splits.test.shape[1]
        one = changed == 1 and splits.counts is None
        sets = shape[0] * shape[1]
        return cls(problem, count, len(splits), changed, tested, one, sets, shape[2], coefficients)


@dataclass(frozen=True)
class Plan:
    """One way to do a job. Sizes are in array elements."""

    name: str
    variant: str
    cost: float
    shared_size: float  # held for the whole job
    split_size: float  # for each split in a chunk
    model_size: float  # for each model in a chunk
    width: int  # the length of a score
    operand_size: float  # of the matrix that every chunk multiplies by, once a component
    axes: str = "svd"  # how the factor form finds principal components

    @property
    def accuracy(self) -> int:
        """0 squares X's condition number, 1 may cancel digits for some splits, 2 does neither."""
        if self.name == "factor":
            return 2 if self.axes == "svd" else 1
        return int(self.variant == "graded")

    def build(self, job: Job) -> Form:
        if self.name == "kernel":
            return KernelForm(job.problem, job.coefficients)
        if self.variant == "partition":
            assert job.partition is not None
            return PartitionForm(job.problem, job.partition)
        if self.name == "covariance":
            return CovarianceForm(job.problem, self.variant)
        return FactorForm(job.problem, job.coefficients, self.variant == "compact", self.axes)


def _recurrence(job: Job, width: int, passes: int) -> float:
    models = job.splits * (1 if job.problem.is_principal else job.sets)
    work = passes * (_VECTOR * job.components + 2 * _PASS) + 6 * _PASS * job.responses
    return job.components * (models * width * work + _CALL * (20 + 6 * passes))


def _products(job: Job) -> float:
    """Rows multiplied by the shared matrix over all components."""
    per_split = 1 if job.problem.is_principal else job.sets * (job.responses + (job.responses > 1))
    return job.components * max(job.splits * per_split, _VECTOR)


def _model_size(job: Job, width: int, weights: int) -> float:
    count, r = job.components + 1, job.responses
    size = (count + 4 + 5 * r) * width + 4 * r * weights + 4 * r * r
    if job.coefficients:
        size += count * (3 * weights + 4 * job.problem.table.p) + r * job.problem.table.p
    return size + count * job.tested * (3 + 4 * r)


def _kernel_cost(job: Job) -> float:
    table = job.problem.table
    return 0.0 if "kernel" in table.derived else (table.n / 2 + _PASS) * table.product_cost


def _kernel(job: Job) -> Plan:
    table = job.problem.table
    n, p = table.n, table.p
    cost = _kernel_cost(job) + _products(job) * n * n + _recurrence(job, n, 1)
    split_size = 4.0 * n
    if job.coefficients:
        cost += (job.splits * job.sets * job.components + 3 * _PASS) * table.product_cost
    if job.problem.is_principal:
        # Close eigenvalues often make it inexact, and then its eigendecompositions are wasted.
        cost, split_size = cost + 1.6 * job.splits * _EIGH * n**3, 6.0 * n * n
    shared = 2.0 * n * n + min(n * p, table.block_size)
    return Plan("kernel", "", cost, shared, split_size, _model_size(job, n, n), n, n * n)


def _factor(job: Job, variant: str, axes: str = "svd") -> Plan:
    problem, table = job.problem, job.problem.table
    n, p = table.n, table.p
    direct = variant == "direct"
    k = p if direct or job.coefficients else n
    operand = table.product_cost if k == p else n * n
    cost = 2 * _PASS * operand + 2 * _products(job) * operand + _recurrence(job, n, 2)
    if operand > _CACHED and job.splits > 1:
        cost += 2 * job.components * _PASS * operand
    shared, split_size = 2.0 * min(n * p, table.block_size), 4.0 * n + 8.0 * p * problem.scale
    if not direct:
        if "compact" not in table.derived:
            cost += _kernel_cost(job) + (1.5 * n + _PASS) * n * p + 2 * _EIGH * n**3 + 60 * _CALL
        shared += 8.0 * n * n
    if problem.scale or job.coefficients:
        cost += job.splits * job.sets * job.components * k * 4 * _PASS
    if axes == "secular":
        cost += _SVD * n**3 + job.splits * job.components * n * 40 * _PASS + 400 * _CALL
        split_size += 8.0 * job.components * n
    elif problem.is_principal:
        columns = p if direct else n
        each = _EIGH * n**3 + (2 * n + 4 * _PASS) * n * columns
        if axes == "svd":
            each = _SVD * n * min(n, columns) ** 2 + 2 * each * (columns > n)
        cost += job.splits * each
        split_size += 5.0 * n * columns
    return Plan(
        "factor", variant, cost, shared, split_size, _model_size(job, n, k), n, operand, axes
    )


def _covariance(job: Job, variant: str) -> Plan:
    problem, table = job.problem, job.problem.table
    n, p, c = table.n, table.p, job.changed
    passes = 2 if variant == "graded" else 1
    gathered = job.splits * (c + job.tested) * p
    cost = (p / 2 + 4 * _PASS) * n * p + 2 * _PASS * gathered + _recurrence(job, p, passes)
    cost += job.splits * job.tested * p * job.sets * job.components + 60 * _CALL
    metrics = job.components * job.splits * max(job.sets, _VECTOR)
    shared, split_size = 3.0 * p * p + 2.0 * min(n * p, table.block_size), 4.0 * c
    if variant != "own":
        cost += 2 * _PASS * n * p
    if variant in ("diagonal", "graded"):
        cost += _EIGH * p**3 + gathered * p
        shared += 4.0 * p * p
    if variant == "graded":
        cost += 3 * n * p * p + (_EIGH + _SVD) * p**3
    if keeps_rows(variant, c, p):
        cost += metrics * 2 * (c + 2) * p
        if variant != "diagonal":
            cost += _products(job) * p * p
        split_size += 3.0 * c * p
    else:
        cost += job.splits * (c / 2 + 6 * _PASS) * p * p + metrics * p * p
        split_size += 4.0 * p * p + 3.0 * p * min(c, 4 * p)
    if problem.is_principal:
        if variant == "graded" and job.removes_one and not problem.scale:
            cost += job.splits * job.components * p * 40 * _PASS + 400 * _CALL
            split_size += 8.0 * job.components * p
        else:
            cost += job.splits * (_EIGH + (_SVD if variant == "graded" else 0)) * p**3
            split_size += 7.0 * p * p
    model_size = _model_size(job, p, p) + (job.components + 1) * p + 3.0 * c * job.responses
    operand = p * p if variant != "diagonal" and keeps_rows(variant, c, p) else 0
    return Plan("covariance", variant, cost, shared, split_size, model_size, p, operand)


def _partition(job: Job, own: Plan) -> Plan:
    n, p = job.problem.table.n, job.problem.table.p
    sums = (
        job.splits * (1 + job.sets * job.responses) * n
    )  # Each fold's weights, and those times y.
    cost = own.cost - (p / 2 + _PASS) * n * p + sums * (p + 3 * _PASS) + 20 * _CALL * job.splits
    shared = own.shared_size + 2.0 * job.splits * p * p + 3.0 * sums
    return dataclasses.replace(own, variant="partition", cost=cost, shared_size=shared)


def _candidates(job: Job, method: str) -> list[Plan]:
    problem, table = job.problem, job.problem.table
    # Scaling within folds and N-PLS's outer products need the variables themselves.
    rotatable = not problem.scale and problem.model != "npls"
    if method == "kernel" and not rotatable:
        cause = "scale=True" if problem.scale else "model='npls'"
        raise ValueError(
            f"method='kernel' cannot be used with {cause}, which needs the variables themselves; "
            "use method='auto' or 'factor'."
        )
    plans = []
    if method in ("auto", "factor"):
        plans.append(_factor(job, "direct"))
        if problem.is_principal and table.p >= table.n:
            plans.append(_factor(job, "direct", "eigh"))
        if rotatable and table.p >= table.n and (problem.is_principal or not job.coefficients):
            plans.append(_factor(job, "compact"))
            if problem.is_principal:
                plans.append(_factor(job, "compact", "eigh"))
            if problem.is_principal and job.removes_one:
                plans.append(_factor(job, "compact", "secular"))
    # Canonical PLS squares the condition number itself, which the error estimates do not see.
    squares_well = problem.model != "cpls" or job.responses == 1
    if method == "kernel" or (method == "auto" and rotatable and squares_well):
        plans.append(_kernel(job))
    if method == "covariance" or (method == "auto" and table.p < table.n):
        plans.append(_covariance(job, "graded"))
        if squares_well:
            plans += [_covariance(job, "own"), _covariance(job, "shared")]
            if job.partition is not None and rotatable:
                plans.append(_partition(job, plans[-2]))
            if rotatable:
                plans.append(_covariance(job, "diagonal"))
    return plans


def choose(job: Job, accuracy: int = 0) -> Plan:
    """The cheapest plan of at least that accuracy. If none fits the budget, the job is refused."""
    runtime, table = job.problem.runtime, job.problem.table
    plans = [plan for plan in _candidates(job, job.problem.method) if plan.accuracy >= accuracy]

    def least_size(plan: Plan) -> float:
        return plan.shared_size + plan.split_size + plan.model_size

    fitting = [plan for plan in plans if least_size(plan) * runtime.itemsize <= runtime.budget]
    if not fitting:
        smallest = min(plans, key=least_size)
        fix = "use fewer components or float32"
        if job.problem.method != "auto":
            fix += ", or method='auto'"
        elif job.problem.is_principal and job.problem.scale:
            fix += ", or scale=False (scaled principal components need a dense X for each split)"
        what = f"Fitting one {table.n:,} x {table.p:,} model in the {smallest.name} form"
        runtime.require(what, least_size(smallest), fix)
    return min(fitting, key=lambda plan: plan.cost)
