"""Procrustes pseudo-validation sets (Kucheryavskiy et al. 2023).

A PV-set is a copy of X on which the model of all rows does what the fold models do on X.
"""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._batch.arguments import Options, expected_fits, open_problem
from .._batch.factors import compact_factor
from .._batch.problem import Problem
from .._engine.kinds import WITH_PV_SETS
from .._engine.linalg import reciprocal
from .._ground import checks, memory
from .._ground.alerts import DataWarning, warn
from .._ground.backend import Backend
from .._ground.libraries import Array, to_host
from .._ground.spelling import ArgumentError, spelt
from .._ground.storage import public
from .._ground.threads import map_threads, spans
from .._splitting.cv_argument import require_partition
from .._splitting.splits import PAD, Splits
from .._splitting.splitters import Venetian
from .errors import importance
from .model.fitting import calibrated, fit_model
from .model.latent import safe_ratio
from .model.model import Model
from .procrustes_folds import FoldModels, fit_fold_models, uses_compact_factor
from .result import Columns, Seeded, provenance

SCOPES = ("global", "local", "exact")
# Each residual is a random blend of at most this many rows of its fold.
_ROWS_BLENDED = 128
_DEFAULT_FOLDS = 4


@public()
@dataclass(frozen=True, repr=False, eq=False)
class PVSet(Seeded):
    """A pseudo-validation set. Its row i goes with y[i].

    ``to_frame()`` gives the set itself. Plot kinds: ``"spectra"`` (pass ``source=X`` to draw X
    beside it), ``"heatmap"`` and ``"box"`` (of D).

    Attributes
    ----------
    X : array (n, p)
        In raw units.
    D : array (K, A), or None for PCA
        Each fold's y-loading over that of ``model``; column a - 1 is component a.
    folds : array (n,)
    model : Model
        Of all rows. Apply it to ``X``.
    scope : str
    """

    X: Array
    D: Array
    folds: Array
    model: Model
    scope: str
    _y: np.ndarray | None = field(kw_only=True)

    def unstable(self) -> list[tuple[int, int, float]]:
        """(fold, component, ratio) where D is negative or above 2. Components count from 1."""
        ratios = np.ones((0, 0)) if self.D is None else to_host(self.D)
        places = np.argwhere((ratios < 0) | (ratios > 2))
        return [(int(k), int(a) + 1, float(ratios[k, a])) for k, a in places]

    def to_frame(self) -> Any:
        """The set as a pandas DataFrame, with the labels of a pandas X."""
        labels, values = self.model._schema.labels, to_host(self.X)
        pandas = checks.optional_module("pandas", "cli")
        return pandas.DataFrame(values.reshape(len(values), -1), labels.rows, labels.variables)

    def _title(self) -> str:
        folds = int(to_host(self.folds).max()) + 1
        shape = " x ".join(f"{size:,}" for size in self.X.shape)
        return f"PV-set for {self.model.model}: {shape}, {folds} folds, scope {self.scope}"

    def _columns(self) -> Columns:
        if self.D is None:
            return self.model._columns()
        ratios = to_host(self.D)
        return {
            "component": np.arange(1, ratios.shape[1] + 1),
            "lowest D": ratios.min(axis=0),
            "median D": np.median(ratios, axis=0),
            "highest D": ratios.max(axis=0),
        }

    def _notes(self) -> list[str]:
        if self.D is None:
            return []
        named = [f"fold {k} component {a} ({ratio:.2f})" for k, a, ratio in self.unstable()]
        return [
            f"D is negative or above 2 for {checks.listing(named, 12)}."
            if named
            else "Every D is from 0 to 2."
        ]


def pv_set(
    X: Any,
    y: Any = None,
    n_components: int | None = None,
    *,
    model: str = "pls",
    cv: Any = None,
    scope: str = "global",
    center: bool = True,
    scale: bool | str = False,
    scale_y: bool = False,
    sample_weight: Any = None,
    groups: Any = None,
    rng: Any = 0,
    method: str = "auto",
    backend: Backend | str | None = None,
    progress: bool | None = None,
) -> PVSet:
    """Make a pseudo-validation set, which validates any count up to ``n_components``.

    Parameters
    ----------
    model : {"pls", "pcr", "pca"}
    cv : optional
        Any split that partitions the rows; by default ``Venetian(4)``.
    scope : {"global", "local", "exact"}
        ``"global"`` centres and scales once, and ``"local"`` again in each fold, as the method's
        authors do. Neither quite equals cross-validation; ``"exact"`` does, for one response.
    rng : default 0
        It also seeds the direction of the residuals.

    The other arguments are as in ``cross_validate``.
    """
    options = Options(
        center=center,
        scale=scale,
        scale_y=scale_y,
        sample_weight=sample_weight,
        groups=groups,
        rng=rng,
        method=method,
        backend=backend,
        progress=progress,
    )
    with open_problem(X, y, model, options, WITH_PV_SETS, fits=expected_fits(X, cv)) as problem:
        return make_sets(problem, [problem.splits(blinds_or(cv, problem))], n_components, scope)[0]


def pv_sets(
    X: Any,
    y: Any = None,
    n_components: int | None = None,
    *,
    repeats: int = 10,
    model: str = "pls",
    cv: Any = None,
    scope: str = "global",
    center: bool = True,
    scale: bool | str = False,
    scale_y: bool = False,
    sample_weight: Any = None,
    groups: Any = None,
    rng: Any = 0,
    method: str = "auto",
    backend: Backend | str | None = None,
    progress: bool | None = None,
) -> list[PVSet]:
    """Make ``repeats`` PV-sets in one batch, for augmenting data. They share one ``model``.

    Each draws ``cv`` anew (by default 4 shuffled folds) and has its own random residuals. With
    fixed folds only those residuals differ. The
    other arguments are as in ``pv_set``.
    """
    options = Options(
        center=center,
        scale=scale,
        scale_y=scale_y,
        sample_weight=sample_weight,
        groups=groups,
        rng=rng,
        method=method,
        backend=backend,
        progress=progress,
    )
    repeats = checks.count("repeats", repeats)
    with open_problem(
        X, y, model, options, WITH_PV_SETS, fits=repeats * expected_fits(X, cv)
    ) as problem:
        size = repeats * problem.table.n * problem.table.p * float(problem.runtime.itemsize)
        what = f"Holding {repeats:,} PV-sets"
        memory.require_for_result(what, size, problem.home, "use fewer repeats")
        cv = default_folds(problem) if cv is None else cv
        drawn = problem.repeated_splits(cv, repeats)
        return make_sets(problem, drawn, n_components, scope)


def default_folds(problem: Problem) -> int:
    return max(2, min(_DEFAULT_FOLDS, problem.rows.units))


def blinds_or(cv: Any, problem: Problem) -> Any:
    return Venetian(default_folds(problem)) if cv is None else cv


def make_sets(
    problem: Problem, partitions: list[Splits], n_components: int | None, scope: str
) -> list[PVSet]:
    checks.choice("scope", scope, SCOPES)
    if problem.kind.separate and problem.y.shape[1] > 1:
        raise ArgumentError(
            "model",
            problem.kind.name,
            f"is {problem.y.shape[1]} separate models, which no one "
            f"PV-set can serve; pass one response at a time, or use {spelt('model', 'pls')}.",
        )
    splits = Splits.stack([require_partition(partition, "a PV-set") for partition in partitions])
    count = problem.component_count(n_components, splits)
    outs = [problem.allocate("the PV-set", (problem.table.n, problem.table.p)) for _ in partitions]
    if uses_compact_factor(problem, scope):  # Made first, it serves the global model too.
        compact_factor(problem.table, count)
    model = fit_model(problem, count, None, quiet=True)
    local = fit_fold_models(problem, splits, model, scope)
    model = calibrated(model, problem, splits, local.tested)
    scores, ratios = _global_scores(problem, model, local, scope)
    sets, start = [], 0
    for out, partition in zip(outs, partitions):
        mine = slice(start, start + len(partition))
        start = mine.stop
        _assemble(out, problem, model, splits.test[mine], scores[mine], local.q[mine])
        sets.append(
            PVSet(
                problem.export(out.reshape(-1, *problem.table.sample_shape)),
                None if ratios is None else problem.export(ratios[mine]),
                problem.export(partition.held_out()[1]),
                model,
                scope,
                _y=None if ratios is None else problem.y[:, 0],
                **provenance(problem, partition),
            )
        )
    return sets


def _global_scores(
    problem: Problem, model: Model, local: FoldModels, scope: str
) -> tuple[np.ndarray, np.ndarray | None]:
    """The unit scores (S, A, m) that the global model must find on the PV-set, and D (S, A)."""
    latent = model._calibration.latent
    growth = safe_ratio(local.lengths, latent.lengths)  # Of the local scores' lengths.
    if not problem.kind.supervised:
        return local.scores * growth[..., None], None
    counts_for = importance(problem)
    whole = latent.y_loadings[0] * np.sqrt(counts_for)  # (A, r)
    of_folds = local.y_loadings * (np.sqrt(counts_for) if scope == "exact" else local.y_factor)
    squares = np.vecdot(whole, whole)
    negligible = problem.runtime.eps * (model._calibration.y_squares[0] @ counts_for)
    usable = squares > negligible
    ratios = np.where(usable, safe_ratio(np.vecdot(of_folds, whole), squares), 1.0)
    if (lost := ~usable & (np.vecdot(of_folds, of_folds) > 1e4 * negligible).any(axis=0)).any():
        warn(
            f"Component {checks.listing(np.flatnonzero(lost) + 1)} has no y-loading in "
            "the model of "
            "all rows, so it cannot carry the fold models' predictions; its D is set to 1.",
            DataWarning,
        )
    scores = local.scores * ratios[..., None]
    if scope == "exact" and usable[0]:  # The first score also carries the fold's own mean of y.
        shift = (local.y_mean - latent.y_mean) * np.sqrt(counts_for)
        scores[:, 0] += (shift @ whole[0] / squares[0])[:, None]
    elif scope == "exact" and negligible > 0:
        raise ValueError(
            f"{spelt('scope', 'exact')} puts each fold's mean on the first component, which has no "
            f"y-loading here; use {spelt('scope', 'local')}."
        )
    if problem.kind.principal:  # Its D is defined for loadings, not scores, of unit length.
        ratios = np.where(usable, safe_ratio(ratios, growth), 1.0)
    return scores, ratios


def _assemble(
    out: np.ndarray,
    problem: Problem,
    model: Model,
    test: np.ndarray,
    scores: np.ndarray,
    q: np.ndarray,
) -> None:
    """Fill ``out`` with rows that have the given scores (K, A, m) and residuals q (K, m)."""
    runtime, xp, latent = problem.runtime, problem.runtime.xp, model._calibration.latent
    x_unit, p = problem.x_unit, problem.table.p
    table = problem.table
    if problem.center:
        table = table.recentred(table.mean(problem.device_weights()))
    rotations = runtime.array(latent.rotations[0].T * x_unit)
    loadings = runtime.array(latent.loadings[0] / x_unit)
    to_raw = runtime.array(safe_ratio(x_unit, latent.x_factor))
    origin = runtime.array(model._schema.origin)

    def fill(slots: slice, blend: np.ndarray, folds: slice) -> None:
        index = test[folds, slots]
        residuals = runtime.array(blend[folds]) @ table.rows(index)  # (k, m, p)
        residuals *= reciprocal(xp, xp.sqrt(xp.sum(residuals * residuals, axis=1, keepdims=True)))
        residuals = xp.reshape(residuals, (-1, p))
        before = xp.vecdot(residuals, residuals)
        residuals -= (residuals @ rotations) @ loadings
        after = xp.vecdot(residuals, residuals)
        # With as many components as variables, nothing is left but rounding error.
        wanted = runtime.array(q[folds, slots].ravel() / x_unit**2)
        residuals *= xp.sqrt(wanted * reciprocal(xp, after, after > runtime.eps * before))[:, None]
        residuals += runtime.array(scores[folds, :, slots].mT.reshape(index.size, -1)) @ loadings
        residuals *= to_raw
        residuals += origin
        used = index.ravel() != PAD
        out[index.ravel()[used]] = to_host(residuals)[slice(None) if used.all() else used]

    for slots in spans(test.shape[1], _ROWS_BLENDED):
        used = test[:, slots] != PAD
        size = used.shape[1]
        blend = problem.rng.standard_normal((len(test), size, size))
        blend *= used[:, :, None] & used[:, None, :]
        parts = spans(len(test), table.block_size // (size * p))
        workers = runtime.workers if size * p <= 4 * table.block_size else 1
        list(map_threads(functools.partial(fill, slots, blend), parts, workers))
