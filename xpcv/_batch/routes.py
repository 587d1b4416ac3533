"""Where a form has two ways to the same result: which it takes. Its costs follow the choice."""

from .._ground.tuning import FEWEST_ROWS, SHORTEST_RUN, SVD, Work
from .._splitting.subsets import Subsets
from .batch import Batch
from .job import Job
from .spectrum import DIAGONALISABLE, ONE_EIGH, Spectrum


def is_compact_secular(job: Job) -> bool:
    return job.problem.kind.principal and job.removes_one and not job.careful


def by_svd(job: Job) -> bool:
    """Whether each split's principal components take an SVD, not a corrected ``eigh``."""
    table = job.problem.table
    return job.careful or table.p < table.n or Spectrum.of(table, job.components).exceeds(ONE_EIGH)


def few_folds(job: Job) -> Batch | None:
    """The splits, if they are a few folds that partition the rows. X'X is then the sum of the
    folds' own, and each row is squared once."""
    batch, is_large = job.batch, 4 * job.changed >= job.problem.table.p
    are_folds = job.is_only_batch and batch.changed is batch.test and is_large
    return batch if are_folds and batch.is_partition() else None


def is_secular(job: Job) -> bool:
    return job.problem.kind.principal and job.removes_one and not job.has_column_factors


def rotating_work(job: Job) -> Work:
    """Of finding the singular vectors, taking each split's rows to them, and refining X'y."""
    n, p = job.problem.table.n, job.problem.table.p
    return Work(job.splits * job.changed * p * p, elementwise=2 * n * p, eigh=2 * p**3)


def unrotated_work(job: Job) -> Work:
    """Of a product with X'X as it is for each component."""
    rows = job.components * max(job.splits * job.sets, FEWEST_ROWS)
    return Work(rows * job.problem.table.p**2)


def _repays_rotating(job: Job) -> bool:
    prices, rotating = job.problem.runtime.profile.prices, rotating_work(job)
    if variable_spectrum(job).n_peeled:  # The rows are turned either way, and it takes an SVD.
        rotating = Work(eigh=(1 + SVD) * job.problem.table.p**3, svds=1)
    return rotating.priced(prices) < unrotated_work(job).priced(prices)


def is_exacting(job: Job) -> bool:
    """Whether it needs every singular value to its last digit, and not only the leading ones."""
    return job.careful or job.problem.kind.principal or not job.problem.tolerates_squaring


def variable_spectrum(job: Job) -> Spectrum:
    return Spectrum.of(job.problem.table, job.components, by_rows=False)


def is_too_steep(job: Job) -> bool:
    return variable_spectrum(job).exceeds(DIAGONALISABLE)


def rotates(job: Job) -> bool:
    if is_exacting(job):
        return True
    return not is_too_steep(job) and _repays_rotating(job)


def adds_up_runs(subsets: Subsets, n: int) -> bool:
    """The kernels of runs of columns, such as intervals, are made once and then only summed."""
    runs, p = len(subsets.edges) - 1, subsets.edges[-1]
    return SHORTEST_RUN * runs <= subsets.widest and runs * n <= max(8 * p, 2**21 // n)


def regression_costs(job: Job) -> tuple[float, float]:
    """What the test rows' regressions cost a model: through the rows, and through the variables."""
    assert job.problem.observed is not None
    (n, p), count, m = job.problem.observed.shape, job.components, job.tested
    each, gaps = job.problem.runtime.profile.prices.elementwise, job.problem.most_gaps()
    by_rows = m * n * count * (count + 2) * (gaps + 3 * each)
    of_gaps = m * gaps * (2 * each * (gaps + count) + count * gaps)
    return by_rows, count * (p * (n * (0.7 * p + 3 * each) + 2 * each * p) + of_gaps)


def regresses_by_rows(job: Job) -> bool:
    by_rows, by_variables = regression_costs(job)
    return by_rows <= by_variables
