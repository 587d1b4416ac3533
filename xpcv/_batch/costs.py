"""The time and the memory that each form takes for a job. ``tuning`` has the prices."""

from typing import NamedTuple

from .._engine.kinds import Settings
from .._ground.runtime import Runtime
from .._ground.tuning import CACHED, FEWEST_ROWS, MOST_SQUARED, SCATTERED_READ, SVD, Work
from .._preprocess import refining
from . import routes
from .factors import has_kernel
from .job import Job
from .spectrum import ONE_EIGH, Spectrum

CALLS = 20  # array operations in a component
# The steps of the secular equation, in element-wise passes and in calls.
SECULAR_PASSES, SECULAR_CALLS = 40, 400
# A corrected ``eigh`` fails where two eigenvalues nearly meet, so expect to refit a split by SVD.
REFIT_SVDS = 1
# Element-wise passes that a product with X takes more, if there is no room for an adjusted copy.
STREAMED_PASSES = 3
STEP_COPIES, STEP_PASSES = 8, 30  # of its matrix, that a preprocessing step makes


class Footprint(NamedTuple):
    """Memory, in array elements."""

    shared: float  # held for the whole job
    split: float  # for each split in a chunk
    model: float  # for each model in a chunk
    score: int  # the length of a score
    operand: float  # of the matrix that every chunk multiplies by, once a component
    bundle: float = 0.0  # for each bundle of splits in a chunk, if it has a matrix of its own

    @property
    def least(self) -> float:
        return self.shared + self.bundle + self.split + self.model


def component_work(job: Job, footprint: Footprint, models: int) -> Work:
    """Of one component of so many models: the part that threads would divide among them."""
    rows = models * job.problem.kind.products(job.responses) * (1 + job.has_column_factors)
    # A thread's product takes as long however few its rows are.
    rows *= models >= FEWEST_ROWS * job.problem.runtime.workers
    return Work(
        multiply_adds=rows * footprint.operand,
        vector_reads=models * footprint.bundle / job.bundle,
        elementwise=models * footprint.score * (4 + 4 * job.responses),
        calls=CALLS * min(job.responses, 3),
    )


# What the forms have in common


def _recurrence_work(job: Job, score: int) -> Work:
    """All of the loop but its products with X, for scores of that length."""
    elements = job.components * job.scored_models * score
    return Work(
        vector_reads=elements * job.components,
        elementwise=elements * (4 + 4 * job.responses),
        calls=CALLS * job.components,
    )


def _stacked_work(job: Job, cells: float) -> Work:
    """Of the loop's products, if each bundle of splits has so many cells of its own to read."""
    rows = max(job.products / job.bundles, FEWEST_ROWS)
    return Work(job.components * job.bundles * rows * cells, job.components * job.bundles * cells)


def _model_size(job: Job, score: int, weights: int, variables: int | None = None) -> float:
    """Elements that one model holds, given the lengths of its scores and weights."""
    count, r, p = job.components + 1, job.responses, variables or job.problem.table.p
    blended = r if job.problem.kind.crosses_responses else min(r, max(score, MOST_SQUARED))
    size = (count + 4 + 5 * r) * score + 4 * r * weights + 4 * blended**2 + 12 * count * r
    if job.settings.looks_ahead:  # The audit then compares each component with the earlier ones.
        size += 3 * count**2
    if job.coefficients:
        size += count * (4 * weights + 4 * p) + r * p
    if job.residuals:
        size += count * (2 * weights + 8 * score + 6 * job.tested)
    return size + count * job.tested * (3 + 4 * r)


def _product_work(job: Job, cells: float, width: int) -> Work:
    """Of the loop, with a factor of so many cells and columns."""
    rows = 2 * job.components * max(job.products, FEWEST_ROWS)
    passes = (5 if job.coefficients else 2) * cells
    reads = 2 * job.components * cells  # BLAS packs the factor anew for each product.
    if cells > CACHED and job.splits > 1:
        passes, reads = passes + reads, 0
    if job.has_column_factors or job.coefficients:
        passes += 4 * job.splits * job.sets * job.components * width
    if job.has_subsets and job.coefficients:
        passes += 8 * job.splits * job.sets * job.components * width
    return Work(multiply_adds=rows * cells, vector_reads=reads, elementwise=passes)


def _principal_work(job: Job, width: int) -> Work:
    """Of each split's own decomposition of an (n, width) factor."""
    n = job.problem.table.n
    squarings, decompositions, svds = 1, float(n**3), REFIT_SVDS
    if routes.by_svd(job):
        squarings, svds = 3 * (width > 2 * n), job.splits
        decompositions = SVD * n * min(n, width) ** 2 + 2 * n**3 * (width > 2 * n)
    cells = job.splits * n * width
    return Work(
        squarings * n * cells, elementwise=4 * cells, eigh=job.splits * decompositions, svds=svds
    )


def _squaring_work(job: Job) -> Work:
    """Sketching and squaring X, unless that has been done."""
    table = job.problem.table
    if has_kernel(table, job.components):
        return Work()
    cells = table.product_cost
    # A sparse X is no longer sparse once it is peeled.
    if cells < table.n * table.p and Spectrum.of(table, job.components, by_rows=True).n_peeled:
        cells = table.n * table.p
    return Work(multiply_adds=cells * (table.n / 2 + job.components), elementwise=cells, calls=120)


def _covariance_work(job: Job) -> list[Work]:
    """Sketching and squaring X, reading each split's own rows, and the loop but for its metric."""
    n, p = job.problem.table.n, job.problem.table.p
    gathered = job.splits * (job.changed + job.tested) * p
    predicting = job.splits * job.tested * p * job.sets * job.components
    parts = [
        Work(n * p * p / 2 + predicting, elementwise=4 * n * p + 2 * gathered, calls=200),
        _recurrence_work(job, p),
    ]
    if job.needs_variables:  # Weights go to the variables and back.
        parts.append(Work(2 * job.components * max(job.products, FEWEST_ROWS) * p * p))
    return parts


def _covariance_model_size(job: Job) -> float:
    length = job.problem.table.p
    stacks = 2 * (job.components + 1) * length  # The scores' metrics, and the audit's squares.
    return _model_size(job, length, length) + stacks + 3.0 * job.changed * job.responses


# Each form


def factor_work(job: Job) -> list[Work]:
    table = job.problem.table
    parts = [_recurrence_work(job, table.n), _product_work(job, table.product_cost, table.p)]
    if table.n * table.p > CACHED and table.streams:
        parts.append(Work(elementwise=2 * job.components * STREAMED_PASSES * table.product_cost))
    return [*parts, _principal_work(job, table.p)] if job.problem.kind.principal else parts


def factor_footprint(job: Job) -> Footprint:
    problem, table = job.problem, job.problem.table
    n, p = table.n, table.p
    split = 4.0 * n + 8.0 * p * job.has_column_factors + 5.0 * n * p * problem.kind.principal
    shared = 2.0 * min(n * p, table.block_size)
    return Footprint(shared, split, _model_size(job, n, p), n, table.product_cost)


def compact_work(job: Job) -> list[Work]:
    table = job.problem.table
    n, p = table.n, table.p
    cells, width = (table.product_cost, p) if job.coefficients else (n * n, n)
    parts = [_recurrence_work(job, n), _product_work(job, cells, width)]
    if "compact" not in table.derived:
        parts.append(_squaring_work(job))
        parts.append(Work(1.5 * n * n * p, elementwise=n * p, eigh=2 * n**3, calls=60))
    if routes.is_compact_secular(job):
        passes = SECULAR_PASSES * job.splits * job.components * n
        parts.append(Work(elementwise=passes, eigh=SVD * n**3, calls=SECULAR_CALLS))
    elif job.problem.kind.principal:
        parts.append(_principal_work(job, n))
    return parts


def compact_footprint(job: Job) -> Footprint:
    table = job.problem.table
    n = table.n
    cells, width = (table.product_cost, table.p) if job.coefficients else (n * n, n)
    shared, split = 8.0 * n * n + 2.0 * min(n * table.p, table.block_size), 4.0 * n
    if job.problem.kind.principal:
        split += 8.0 * job.components * n if routes.is_compact_secular(job) else 5.0 * n * n
    return Footprint(shared, split, _model_size(job, n, width), n, cells)


def kernel_work(job: Job) -> list[Work]:
    table = job.problem.table
    n, rows = table.n, job.components * max(job.products, FEWEST_ROWS)
    products = Work(multiply_adds=rows * n * n, vector_reads=job.components * n * n)
    parts = [_squaring_work(job), _recurrence_work(job, n), products]
    if job.coefficients:
        vectors = job.splits * job.sets * job.components
        parts.append(Work(3 * vectors * table.product_cost, elementwise=table.product_cost))
    if job.problem.kind.principal:
        cells = job.splits * n * n
        parts.append(Work(eigh=cells * n, elementwise=6 * cells, svds=REFIT_SVDS))
    return parts


def kernel_footprint(job: Job) -> Footprint:
    table = job.problem.table
    n = table.n
    shared = 2.0 * n * n + min(n * table.p, table.block_size)
    split = 6.0 * n * n if job.problem.kind.principal else 4.0 * n
    return Footprint(shared, split, _model_size(job, n, n), n, n * n)


def gram_work(job: Job) -> list[Work]:
    table = job.problem.table
    p, squares = table.p, job.splits * table.p**2
    metrics = job.components * squares * max(job.sets, FEWEST_ROWS)
    parts = [*_covariance_work(job), Work(metrics, elementwise=6 * squares)]
    if routes.few_folds(job) is None:
        parts.append(Work(multiply_adds=squares * job.changed / 2))
    if job.problem.kind.principal:
        steep = Spectrum.of(table, job.components, by_rows=False).exceeds(ONE_EIGH)
        svds = job.splits if steep else REFIT_SVDS
        parts.append(Work(eigh=squares * p * (1 + SVD * steep), svds=svds))
    return parts


def gram_footprint(job: Job) -> Footprint:
    table = job.problem.table
    n, p, square = table.n, table.p, table.p**2
    shared = 3.0 * square + 2.0 * min(n * p, table.block_size)
    split = (11.0 if job.problem.kind.principal else 4.0) * square + 4.0 * job.changed
    if routes.few_folds(job) is None:
        split += 3.0 * p * min(job.changed, 4 * p)
    else:  # Their rows are squared before any chunk begins.
        shared += job.splits * 2.0 * (square + job.sets * job.responses * p)
        shared += 3.0 * p * min(job.changed, 4 * p)
    return Footprint(shared, split, _covariance_model_size(job), p, 0)


def diagonal_work(job: Job) -> list[Work]:
    n, p = job.problem.table.n, job.problem.table.p
    metrics = job.components * job.splits * max(job.sets, FEWEST_ROWS)
    parts = [
        *_covariance_work(job),
        # Asking takes a sketch, which is wasted if another form wins, as one does on few folds.
        routes.unrotated_work(job)
        if job.removes_one and not routes.rotates(job)
        else routes.rotating_work(job),
        Work(multiply_adds=metrics * 2 * (job.changed + 2) * p),
    ]
    if routes.is_secular(job):
        passes = SECULAR_PASSES * job.splits * job.components * p
        parts.append(Work(2 * n * p * p, 0, passes, eigh=SVD * p**3, calls=SECULAR_CALLS))
    elif job.problem.kind.principal:
        svds = job.splits * (job.careful or routes.variable_spectrum(job).exceeds(ONE_EIGH))
        parts.append(
            Work(2 * n * p * p, eigh=(job.splits + SVD * svds) * p**3, svds=svds or REFIT_SVDS)
        )
    return parts


def diagonal_footprint(job: Job) -> Footprint:
    table = job.problem.table
    p = table.p
    shared = 7.0 * p * p + 2.0 * min(table.n * p, table.block_size)
    split = job.changed * (4.0 + 3.0 * p)
    if job.problem.kind.principal:
        split += 8.0 * job.components * p if routes.is_secular(job) else 7.0 * p * p
    operand = p * p if job.needs_variables else 0
    return Footprint(shared, split, _covariance_model_size(job), p, operand)


def gathered_work(job: Job) -> list[Work]:
    table, width = job.problem.table, job.widest
    copying = 3 * job.bundles * table.n * width
    copying += 3 * table.n * table.p * (("column rows", 0) not in table.derived)
    parts = [_recurrence_work(job, table.n), _stacked_work(job, 2 * table.n * width)]
    parts.append(Work(elementwise=copying + 4 * job.coefficients * job.products * width))
    return [*parts, _principal_work(job, width)] if job.problem.kind.principal else parts


def gathered_footprint(job: Job) -> Footprint:
    problem, width = job.problem, job.widest
    n, p = problem.table.n, problem.table.p
    split = 6.0 * n + 10.0 * width * problem.scale + 5.0 * n * width * problem.kind.principal
    model = _model_size(job, n, width, width)
    return Footprint(2.0 * n * p, split, model, n, 0, (2.0 + problem.scale) * n * width)


def subset_kernel_work(job: Job) -> list[Work]:
    assert job.subsets is not None
    table, n, width = job.problem.table, job.problem.table.n, job.widest
    squaring = Work(job.bundles * n * n * width, elementwise=job.bundles * n * width)
    if routes.adds_up_runs(job.subsets, n):
        squaring = Work(job.bundles * n * n * len(job.subsets.edges))
    finishing = Work(elementwise=4 * job.bundles * n * n + table.n * table.p, calls=80)
    return [squaring, finishing, _recurrence_work(job, n), _stacked_work(job, n * n)]


def subset_kernel_footprint(job: Job) -> Footprint:
    assert job.subsets is not None
    table, size = job.problem.table, job.problem.table.n + job.components
    shared, bundle = 2.0 * size * table.p, 3.0 * size * size
    if routes.adds_up_runs(job.subsets, table.n):
        shared += 4.0 * len(job.subsets.edges) * size * size
    else:
        bundle += size * job.widest
    model = _model_size(job, table.n, table.n)
    return Footprint(shared, 7.0 * table.n, model, table.n, 0, bundle)


def learned_work(job: Job) -> list[Work]:
    cells = job.problem.table.n * job.problem.table.p
    treating = Work(elementwise=job.bundles * STEP_PASSES * cells)
    return [treating, _recurrence_work(job, job.problem.table.n), _stacked_work(job, 2 * cells)]


def learned_footprint(job: Job) -> Footprint:
    problem = job.problem
    assert problem.learner is not None
    n, p = problem.table.n, max(problem.table.p, problem.learner.x.shape[1])
    split = 6.0 * n + 8.0 * p * job.has_column_factors + 5.0 * n * p * problem.kind.principal
    split += 3.0 * job.tested * p * job.residuals
    copies = STEP_COPIES + refining.COPIES * (problem.learner.remainder is not None)
    return Footprint(n * p, split, _model_size(job, n, p), n, 0, copies * n * p)


def _with_rescaled_rows(job: Job, footprint: Footprint) -> Footprint:
    assert job.problem.learner is not None
    n, p = job.problem.learner.x.shape
    return footprint._replace(
        shared=footprint.shared + 2.0 * n * p, split=footprint.split + p + 2 * n
    )


def rescaled_kernel_footprint(job: Job) -> Footprint:
    return _with_rescaled_rows(job, kernel_footprint(job))


def rescaled_factor_footprint(job: Job) -> Footprint:
    return _with_rescaled_rows(job, factor_footprint(job))


def recipe_work(job: Job) -> list[Work]:
    return [
        _recurrence_work(job, job.problem.table.n),
        _stacked_work(job, recipe_footprint(job).bundle),
    ]


def recipe_footprint(job: Job) -> Footprint:
    assert job.problem.recipes is not None
    (rows, kernel, *_), n = job.problem.recipes, job.problem.table.n
    stacked, _, width = (rows if kernel is None else kernel.rest).shape
    return Footprint(
        stacked * n * (n + width), 9.0 * n, _model_size(job, n, width), n, 0, n * width
    )


def gappy_work(job: Job) -> list[Work]:
    cells = job.problem.table.n * job.problem.table.p
    return [
        Work(
            job.splits
            * job.sets
            * (2 * job.components**2 * cells + min(routes.regression_costs(job)))
        )
    ]


def gappy_footprint(job: Job) -> Footprint:
    n, p, count, m = job.problem.table.n, job.problem.table.p, job.components + 1, job.tested
    model = count * ((8 + 2 * job.responses) * (n + p) + m * count * (count + 6) / 3)
    model += 3 * m * p * job.residuals + 3 * n * p * job.coefficients * (m == 1)
    split, gaps = 14.0 * p + 3 * m * p, job.problem.most_gaps()
    if job.careful:
        model += 8 * n * p
    elif routes.regresses_by_rows(job):  # A few test rows at a time; see ``GappyFits``.
        split, model = (
            split + 2 * gaps * n,
            model + count * ((count + 5) * n + (count + 6) * p + 8 * gaps),
        )
    else:
        split, model = (
            split + 2 * n * p,
            model + 2 * n * p + count * p * (p + 2 * count + 6) + 2 * gaps * (gaps + count**2),
        )
    treating = STEP_COPIES * n * p * (job.problem.learner is not None)
    return Footprint(6.0 * n * p, split, model, n + p, 0, treating)


# Local models


def is_worth_looking_up(
    runtime: Runtime, shape: tuple[int, int], k: int, queries: int, are_new: bool
) -> bool:
    """Whether a library's kernel fits, and costs less than squaring each query's k neighbours."""
    (n, p), prices = shape, runtime.profile.prices
    gathering = 0 if are_new else k * p  # A new row's own products need its neighbours anyway.
    squaring = Work(multiply_adds=k * k * p, elementwise=gathering).priced(prices)
    looking_up = Work(elementwise=SCATTERED_READ * k * k).priced(prices)
    making = Work(multiply_adds=n * n * p / 2, elementwise=2 * n * n).priced(prices)
    fits = 2.0 * n * n * runtime.itemsize <= runtime.budget and n * n < 2**31
    return fits and making < queries * (squaring - looking_up)


def neighbourhood_size(
    settings: Settings, k: int, p: int, variants: int, responses: int, by_kernel: bool
) -> float:
    """Elements that one query's models hold."""
    count, length = settings.components + 1, k if by_kernel else p
    model = (3 * count + 4 + 5 * responses) * k + 4 * responses * (responses + length + 3 * count)
    model += settings.keeps_weights * count * (4 * length + 2 * responses * count)
    return 3.0 * k * length + variants * model
