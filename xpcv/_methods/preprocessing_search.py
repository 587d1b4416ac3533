"""Ranking ways to preprocess X."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._batch.arguments import Options, are_candidates, expected_fits, open_problem
from .._batch.batch import Batch
from .._batch.problem import Problem
from .._batch.responses import Responses
from .._batch.solver import Solver
from .._batch.tasks import predict_into
from .._engine.kinds import REGRESSIONS, WITH_PV_SETS
from .._ground import checks
from .._ground.backend import Backend
from .._ground.libraries import Array, to_host
from .._ground.spelling import ArgumentError
from .._ground.storage import public
from .._preprocess import is_transformer
from .._splitting.splits import PAD, Splits
from .cross_validation import RULES, CrossValidation, summarise, validate
from .model.latent import fit_latent
from .nested.candidates import Candidates
from .nested.loop import Alternatives
from .new_rows import Schema
from .procrustes import blinds_or, make_sets
from .ranking import Ranking, complexity, simplest_within_noise
from .result import Columns, Seeded, provenance
from .selection import Rule, last_count_notes, require_standard_error


@public()
@dataclass(frozen=True, repr=False, eq=False)
class PreprocessingSearch(Seeded):
    """Candidates from best to worst. Plot kinds: ``"ranking"``, ``"error"``, ``"parts"``.

    Attributes
    ----------
    names : tuple
        In ranked order, as are the other attributes. ``best`` is the first.
    rmse : array (A + 1, C[, r])
        Each candidate's error curve. It stays level past the components that a candidate holds.
    n_components : int array (C,)
        The count that ``rule`` chose for each.
    score : array (C,)
        The RMSE at that count; for several responses, the root of their mean squared error.
    results : dict
        A ``CrossValidation`` for each name.
    validation, rule : str
    simplest
        The name of the best among those with the fewest steps that are as good within the noise.
    """

    names: tuple[Any, ...]
    rmse: Array
    n_components: Array
    score: Array
    results: dict[Any, CrossValidation] = field(repr=False)
    validation: str
    rule: str
    simplest: Any = None
    _ranking: Ranking | None = field(kw_only=True, default=None)

    @property
    def effects(self) -> dict[str, dict[Any, float]]:
        """Which parts matter: for each, such as ``"scatter"`` or ``"window"``, the median score of
        the candidates with each choice. The part whose choices differ most comes first."""
        return self._ranking.effects() if self._ranking else {}

    @property
    def failed(self) -> dict[Any, str]:
        """The candidates that were passed over, each with its reason."""
        return self._ranking.failed if self._ranking else {}

    @property
    def best(self) -> Any:
        """The name of the candidate with the lowest score."""
        return self.names[0]

    def _title(self) -> str:
        kind = "cross-validation" if self.validation == "cv" else "one PV-set"
        return f"Preprocessing ranked by {kind}, with counts chosen by {self.rule}"

    def _columns(self) -> Columns:
        counts, scores = to_host(self.n_components), to_host(self.score)
        return {"candidate": list(self.names), "components": counts, "rmse": scores}

    def _notes(self) -> list[str]:
        best = self.results[self.best]
        notes = last_count_notes(best.select("min"), best.rmse.shape[0] - 1)
        if self.simplest not in (None, self.best):
            notes.append(f"With fewer steps, {self.simplest} is as good within the noise.")
        return notes + (self._ranking.notes() if self._ranking else [])


def search_preprocessing(
    X: Any,
    y: Any,
    candidates: Mapping[Any, Callable[[Any], Any] | None] | str,
    n_components: int | None = None,
    *,
    validation: str = "cv",
    rule: str = "first-min",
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
) -> PreprocessingSearch:
    """Rank ways to preprocess X by their validated error, all on the same splits.

    This ranks; for the error of the choice, give the candidates to ``repeated_double_cv``.

    Parameters
    ----------
    candidates : dict or "auto"
        Names, each with a step as in ``cross_validate``, which learns from training rows only, or
        with None for X as it is. One that fails is passed over. ``"auto"`` is a standard grid.
    validation : {"cv", "pv"}
        Cross-validate each candidate, or fit one model for each and test it on a single PV-set
        made from the raw X.
    rule : str, default "first-min"
        Any rule of ``CrossValidation.select``.
    cv : optional
        By default ``Venetian(4)``.
    scope : str, default "global"
        Of the PV-set.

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
    checks.choice("validation", validation, ("cv", "pv"))
    checks.choice("rule", rule, RULES)
    if not are_candidates(candidates) or not candidates:
        raise ArgumentError(
            "candidates",
            candidates,
            "names no callables; pass a dict like {'snv': SNV()}, or 'auto'.",
        )
    for name, step in () if isinstance(candidates, str) else candidates.items():
        if not (step is None or callable(step) or is_transformer(step)):
            raise TypeError(f"Candidate {name!r} is {step!r}; pass a callable, or None for raw X.")
    alternatives, _, treating = Alternatives.of(
        None, model, replace(options, preprocess=candidates), X
    )
    recipes = alternatives.steps or {}
    # X as it is comes first, unless only a step can take it.
    options.spare_steps = (treating.preprocess, *treating.spare_steps) * (validation == "cv")
    fits = expected_fits(X, cv) * alternatives.tries
    with open_problem(X, y, model, options, fits=fits) as raw:
        splits = raw.splits(blinds_or(cv, raw))
        count = raw.component_count(n_components, splits)
        if validation == "pv":
            checks.choice("model", model, [name for name in WITH_PV_SETS if name in REGRESSIONS])
            [pv] = make_sets(raw, [splits], count, scope)

        def measure(solver: Solver, stacked: int | None) -> list[CrossValidation]:
            problem = solver.problem
            if stacked is not None:
                return _validate_stack(solver, splits, stacked)
            # By default a candidate that crops X is tried as far as it goes.
            most = min(count, problem.table.p) if n_components is None else count
            if validation == "cv":
                return [validate(problem, splits, most, solver.bar)]
            solver.bar.advance(len(splits))
            return [_test_on(problem.replace(progress=False), pv.X, most, splits)]

        require_standard_error(rule, len(splits), "cv")
        listed = 16 * (count + 3) * splits.test.size * raw.y.shape[1]
        tried = Candidates(raw, recipes, count, len(splits) * raw.response_sets, listed)
        results = {tried.names[r]: cv for r, cv in tried.measured(measure, validation == "cv")}
        curves = {name: result._curves() for name, result in results.items()}
        counts = {name: Rule(rule).count(curves[name]) for name in results}
        scores = {
            name: result._errors.pooled_rmse[counts[name]] for name, result in results.items()
        }
        ranking = Ranking.of(recipes, scores, tried.failed)
        names, weights = tuple(ranking.errors), next(iter(curves.values())).weights
        by_fold = [
            curves[name].sums[:, counts[name]] / np.where(weights, weights, 1) for name in names
        ]
        sizes = np.array([complexity(recipes[name]) for name in names])
        [simplest] = simplest_within_noise(
            np.array([by_fold]), weights[None] / weights.sum(), sizes
        )
        return PreprocessingSearch(
            names,
            raw.export(np.stack([_padded(results[name].rmse, count) for name in names], axis=1)),
            raw.export([counts[name] for name in names]),
            raw.export([scores[name] for name in names]),
            {name: results[name] for name in names},
            validation,
            rule,
            names[simplest],
            _ranking=ranking,
            **provenance(raw, splits),
        )


def _validate_stack(solver: Solver, splits: Splits, stacked: int) -> list[CrossValidation]:
    problem, (rows, _, position) = solver.problem, splits.held_out()
    shape = solver.components + 1, stacked * len(rows), problem.y.shape[1]
    batch, predictions = (
        Batch.for_recipes(splits, stacked),
        problem.allocate("the predictions", shape),
    )
    predictions[...] = 0  # Those of a recipe in doubt are not written.
    positions = np.where(
        position == PAD, PAD, position + len(rows) * np.arange(stacked)[:, None, None]
    )
    predict_into(
        predictions, solver, batch, positions.reshape(len(batch), -1), Responses.of(problem)
    )
    return [
        summarise(problem, part, splits, solver.method)
        for part in np.split(predictions, stacked, axis=1)
    ]


def _padded(curve: Array, count: int) -> np.ndarray:
    curve = to_host(curve)
    return curve[np.minimum(np.arange(count + 1), len(curve) - 1)]


def _test_on(problem: Problem, X: Any, count: int, splits: Splits) -> CrossValidation:
    latent, centre, form, *_ = fit_latent(problem, problem.component_count(count))
    with Schema.of(problem, centre).reading(X) as new:
        predictions = latent.path(latent.scores(new))
    return summarise(problem, predictions, splits, form)
