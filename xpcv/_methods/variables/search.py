"""Running a selector over calibration sets, and checking what it returns."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._batch.arguments import Options
from ..._batch.problem import Problem
from ..._engine.kinds import KINDS
from ..._ground import memory
from ..._ground.libraries import to_host
from ..._ground.spelling import ArgumentError, spelt
from ..._ground.threads import spans
from ..._ground.tuning import MOST_SETS
from .batches import Batches
from .sets import Sets
from .trials import Path, Scores, Trials

USUAL_PROPOSALS = 200  # subsets that a search tries, for ``backend="auto"``


def model_for(selector: Any, model: str, options: Options, name: str) -> tuple[str, Options]:
    """The model and options that the selector, which is the argument ``name``, calls for."""
    if isinstance(selector, type) or not callable(getattr(selector, "search", None)):
        raise ArgumentError(
            name,
            selector,
            "is not a selector; pass one of xpcv.selectors, such as "
            "Intervals(20), or an object with a method search(trials).",
        )
    tuned = getattr(selector, "model", None)
    if model in KINDS and KINDS[model].multiway:
        raise ArgumentError(
            "model", model, f"needs whole modes, so {name} cannot choose its variables; use 'pls'."
        )
    if tuned is None:
        return model, options
    if model not in ("pls", tuned) or options.keep is not None:
        given = spelt("model", model) if options.keep is None else spelt("keep", options.keep)
        raise ArgumentError(
            name, selector, f"chooses keep for {spelt('model', tuned)}; drop {given}."
        )
    return tuned, replace(options, keep=1)  # Each split is given its own.


class CheckedPath(NamedTuple):
    """A checked path, for C sets."""

    subsets: np.ndarray  # (C, M, p)
    scores: Scores
    importance: np.ndarray | None  # (C, p)
    keep: np.ndarray | None  # (C, A)
    best: np.ndarray  # (C,)

    @property
    def support(self) -> np.ndarray:
        return self.subsets[np.arange(len(self.best)), self.best]


def _checked(path: Any, trials: Trials, selector: Any, eps: float) -> CheckedPath:
    path = path if isinstance(path, Path) else Path(path)
    masks = trials._stack(path.subsets)
    subsets = np.broadcast_to(masks, (trials.n_sets, *masks.shape[-2:]))
    scores = trials.score(masks) if path.scores is None else Scores(*map(to_host, path.scores))
    if any(array.shape != subsets.shape[:2] for array in scores):
        raise ValueError(
            f"{selector!r} gave scores of shape {scores.error.shape} for subsets of shape "
            f"{subsets.shape}; give one for each subset of each set."
        )
    sizes = np.count_nonzero(masks, axis=-1)
    # An empty subset has its place on the path, but no model.
    error = np.where((sizes > 0) & ~np.isnan(scores.error), scores.error, np.inf)
    lowest = error.min(axis=1, keepdims=True)
    if not np.isfinite(lowest).all() and not (sizes == 0).all(axis=-1).any():
        raise ValueError(f"{selector!r} scored no subset in some set; score at least one.")
    best = np.argmin(np.where(error <= lowest * (1 + 64 * eps), sizes, np.inf), axis=1)
    return CheckedPath(subsets, scores, path.importance, path.keep, best)


def _bytes_for_each_set(selector: Any, problem: Problem) -> int:
    n, p = problem.table.n, problem.table.p
    return int(getattr(selector, "bytes_for_each_set", lambda n, p: 256 * p)(n, p)) + 32 * n


class Search(NamedTuple):
    selector: Any
    entropy: int  # of every set's random draws
    is_count_given: bool

    @classmethod
    def of(cls, selector: Any, problem: Problem, is_count_given: bool) -> "Search":
        memory.require_on_host(
            f"A search by {selector!r}",
            _bytes_for_each_set(selector, problem),
            "ask it for fewer runs or subsets, or give it fewer variables",
        )
        return cls(selector, int(problem.rng.integers(2**63)), is_count_given)

    def blocks(self, batches: Batches, sets: Sets) -> list[slice]:
        """As many sets at a time as the selector's own arrays have room for."""
        size = _bytes_for_each_set(self.selector, batches.problem)
        return spans(sets.size, min(MOST_SETS, batches.room // size))

    def run(self, batches: Batches, sets: Sets) -> CheckedPath:
        trials = Trials(batches, sets, self.entropy, self.is_count_given)
        path = self.selector.search(trials)
        return _checked(path, trials, self.selector, batches.problem.runtime.result_eps)


def chosen_problem(problem: Problem, support: np.ndarray, keep: np.ndarray | None) -> Problem:
    """The problem of the model that a search has chosen."""
    if keep is not None:
        return problem.replace(kind=problem.kind.keeping(tuple(keep.tolist())))
    return problem if support.sum() in (0, problem.n_variables) else problem.restricted(support)
