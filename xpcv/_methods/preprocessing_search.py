"""Ranking ways to preprocess X."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._batch.arguments import Options, open_problem
from .._batch.problem import Problem
from .._engine.kinds import REGRESSIONS, WITH_PV_SETS
from .._ground import checks
from .._ground.backend import Backend
from .._ground.libraries import Array, to_host
from .._ground.spelling import ArgumentError
from .._ground.storage import public
from .._preprocess import is_transformer
from .._splitting.splits import Splits
from .cross_validation import RULES, CrossValidation, summarise, validate
from .model.latent import fit_latent
from .nested.loop import Alternatives, NestedLoop
from .new_rows import Schema
from .procrustes import blinds_or, make_sets
from .result import Columns, Seeded, provenance
from .selection import Curves, Rule, last_count_notes, require_standard_error
from .variables.batches import Batches
from .variables.sets import Sets


@public()
@dataclass(frozen=True, repr=False, eq=False)
class PreprocessingSearch(Seeded):
    """Candidates from best to worst. Plot kinds: ``"ranking"``, ``"error"``.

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
    """

    names: tuple[Any, ...]
    rmse: Array
    n_components: Array
    score: Array
    results: dict[Any, CrossValidation] = field(repr=False)
    validation: str
    rule: str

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
        return last_count_notes(best.select("min"), best.rmse.shape[0] - 1)


def search_preprocessing(
    X: Any,
    y: Any,
    candidates: Mapping[Any, Callable[[Any], Any] | None],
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
    candidates : dict
        Names, each with a step as in ``cross_validate``, which learns from training rows only, or
        with None for X as it is.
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
    if not isinstance(candidates, Mapping) or not candidates:
        raise ArgumentError(
            "candidates", candidates, "names no callables; pass a dict like {'snv': SNV()}."
        )
    for name, step in candidates.items():
        if not (step is None or callable(step) or is_transformer(step)):
            raise TypeError(f"Candidate {name!r} is {step!r}; pass a callable, or None for raw X.")
    with open_problem(X, y, model, options) as raw:
        splits = raw.splits(blinds_or(cv, raw))
        count = raw.component_count(n_components, splits)
        if validation == "pv":
            checks.choice("model", model, [name for name in WITH_PV_SETS if name in REGRESSIONS])
            [pv] = make_sets(raw, [splits], count, scope)

        results: dict[Any, CrossValidation] = {}

        def measure(name: Any, batches: Batches) -> Curves:
            problem = batches.problem
            # By default a candidate that crops X is tried as far as it goes.
            most = min(count, problem.table.p) if n_components is None else count
            if validation == "cv":
                results[name] = validate(problem, splits, most, batches.bar)
            else:
                results[name] = _test_on(problem.replace(progress=False), pv.X, most, splits)
                batches.bar.advance(len(splits))
            return results[name]._curves()

        require_standard_error(rule, len(splits), "cv")
        loop = NestedLoop(raw, Alternatives(dict(candidates)), count, Rule(rule))
        tries = loop.tries([Sets.of_all_rows(splits)], len(splits) * raw.response_sets, measure)
        counts = {name: int(tried.counts) for tried, name in zip(tries, candidates, strict=True)}
        scores = {
            name: result._errors.pooled_rmse[counts[name]] for name, result in results.items()
        }
        names = tuple(sorted(results, key=scores.__getitem__))
        return PreprocessingSearch(
            names,
            raw.export(np.stack([_padded(results[name].rmse, count) for name in names], axis=1)),
            raw.export([counts[name] for name in names]),
            raw.export([scores[name] for name in names]),
            {name: results[name] for name in names},
            validation,
            rule,
            **provenance(raw, splits),
        )


def _padded(curve: Array, count: int) -> np.ndarray:
    curve = to_host(curve)
    return curve[np.minimum(np.arange(count + 1), len(curve) - 1)]


def _test_on(problem: Problem, X: Any, count: int, splits: Splits) -> CrossValidation:
    latent, centre, form, *_ = fit_latent(problem, problem.component_count(count))
    with Schema.of(problem, centre).reading(X) as new:
        predictions = latent.path(latent.scores(new))
    return summarise(problem, predictions, splits, form)
