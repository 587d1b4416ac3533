"""The ``preprocess`` argument. Steps that treat each row alone are applied once; from the first
that learns, the rest are fitted anew to each split's training rows."""

import copy
import pickle
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._ground import inputs
from .._ground.alerts import DataWarning, muted
from .._ground.libraries import Array, Place, to_host
from .._ground.runtime import Runtime
from .._ground.sparse_table import as_table
from .._ground.steps import Chain, Step, apply, flattened, is_transformer, require_step
from .._ground.steps.chain import fitted


def candidates_of(preprocess: Any) -> dict[Any, Any]:
    """The steps to choose among by name, each checked. A single one has the name None."""
    named = preprocess if isinstance(preprocess, Mapping) else {None: preprocess}
    if not named:
        raise ValueError("preprocess={} names no step; pass a dict like {'snv': SNV()}, or None.")
    for name, step in named.items():
        if step is not None:
            require_step("preprocess" if name is None else f"preprocess[{name!r}]", step)
    return dict(named)


def _unfitted(step: Any) -> Any:
    """A copy, so that the user's own step is never changed."""
    if isinstance(step, Step):
        return type(step)(**step.get_params())
    if hasattr(step, "__sklearn_clone__"):
        return step.__sklearn_clone__()
    return copy.deepcopy(step) if is_transformer(step) else step


class Learner(NamedTuple):
    """The steps from the first that learns, with the rows that they are given."""

    x: Array  # (n, p)
    names: Any
    steps: list[Any]
    y: np.ndarray | None  # (n[, r]) values, or the codes of classes

    @property
    def is_batched(self) -> bool:
        """Others' steps are fitted one split at a time, and may go by y."""
        return all(isinstance(step, Step) for step in self.steps)

    def stack(
        self, runtime: Runtime, counts: np.ndarray, weights: np.ndarray | None, orders: Any
    ) -> Array:
        """(U, n, p) all rows as treated by what was learned from each training set.

        ``counts`` (U, n) gives those sets, and ``orders`` (U, n), if any, their rows of y.
        """
        with muted(DataWarning):  # The fit to all rows has given them.
            if self.is_batched:
                x = runtime.array(self.x)
                shares = runtime.array(counts if weights is None else counts * weights)
                for step in self.steps:
                    x = step._on_stack(x, runtime, self.names, shares[:, None, :])
                return x
            orders = [slice(None)] * len(counts) if orders is None else orders
            parts = [self._treated(own, weights, order) for own, order in zip(counts, orders)]
        # A step that picks columns may leave some splits with fewer.
        out = np.zeros((len(parts), len(parts[0]), max(own.shape[1] for own in parts)))
        for whole, own in zip(out, parts):
            whole[:, : own.shape[1]] = own
        if not np.isfinite(out).all():
            raise ValueError(
                "preprocess gives NaN or infinity for some rows when it is fitted without them; "
                "use a step that gives finite numbers for any row."
            )
        return runtime.array(out)

    def _treated(self, counts: np.ndarray, weights: np.ndarray | None, order: Any) -> np.ndarray:
        x, names, y = to_host(self.x), self.names, None if self.y is None else self.y[order]
        for step in self.steps:
            x, names = apply(_learned(step, x, y, counts, weights), x, names)
        return to_host(x)


def _learned(
    step: Any, x: Array, y: np.ndarray | None, counts: np.ndarray, weights: np.ndarray | None
) -> Any:
    """A copy of the step, fitted to the rows that count."""
    if not is_transformer(step) or (isinstance(step, Step) and not step._learns):
        return step
    rows = np.repeat(np.arange(len(counts)), counts if weights is None else counts * (weights > 0))
    if isinstance(step, Step) and len(rows) == len(counts):
        return fitted(_unfitted(step), x, None, weights)  # X need not leave its device.
    weights = None if weights is None else weights[rows]
    return fitted(_unfitted(step), to_host(x)[rows], None if y is None else y[rows], weights)


def _learns(step: Any, x: Array, y: np.ndarray | None) -> bool:
    """Another's transformer has learned nothing if other rows leave it in the very same state."""
    if isinstance(step, Step) or not is_transformer(step):
        return isinstance(step, Step) and step._learns
    x, rng = to_host(x), np.random.default_rng(0)
    some = rng.permutation(len(x))[: max(2, len(x) // 2)]
    other = x[some] * rng.uniform(0.5, 2, x[some].shape).astype(x.dtype)
    try:
        states = [
            pickle.dumps(fitted(_unfitted(step), rows, None if y is None else y[at], None))
            for rows, at in ((x.copy(), slice(None)), (other, np.sort(some)))
        ]
    except Exception:  # Whatever is wrong, fitting each split is safe, and will show it.
        return True
    return states[0] != states[1]


def _require_rowwise(step: Any, x: Array, names: Any, whole: Array) -> None:
    """A function that goes by other rows would leak them, and could not treat a new one alone."""
    half = (x.shape[0] + 1) // 2
    alone, together = to_host(apply(step, x[:half, ...], names)[0]), to_host(whole[:half, ...])
    sizes = np.abs(together[np.isfinite(together)]).max(initial=0)
    tolerance = np.finfo(np.result_type(together, np.float32)).eps ** 0.5 * sizes
    if alone.shape != together.shape or (np.abs(alone - together) > tolerance).any():
        raise ValueError(
            f"preprocess has {step!r}, which treats a row differently among other rows; pass an "
            "object with fit and transform, so that it learns from the training rows only."
        )


class Treated(NamedTuple):
    X: Array  # as the model of all rows takes it
    step: Any  # fitted to all rows
    learner: Learner | None


def treat(
    preprocess: Any,
    X: Any,
    names: Any,
    y: np.ndarray | None,
    weights: np.ndarray | None,
    runtime: Runtime,
) -> Treated:
    """X stays in its own library, but becomes dense and takes the dtype of the work."""
    home, n = Place.of(X), X.shape[0]
    there = Runtime(home, runtime.host_dtype.name, runtime.backend) if home.has_float64() else None
    there = there or Runtime(home, "float32", runtime.backend)
    steps, done, learner = flattened(preprocess), [], None
    with there.active():
        x = there.xp.reshape(as_table(X, there).block(), tuple(X.shape))
        for position, step in enumerate(steps):
            if learner is None and _learns(step, x, y):
                learner = Learner(x, names, steps[position:], y)
            done.append(_learned(step, x, y, np.ones(n, np.intp), weights))
            out, new_names = apply(done[-1], x, names)
            out = inputs.predictors(out, "The result of preprocess")
            if out.shape[0] != n:
                raise ValueError(
                    f"preprocess has {step!r}, which gave {out.shape[0]} rows for {n}; it must "
                    "keep every row."
                )
            if not is_transformer(step):
                _require_rowwise(step, x, names, out)
            x, names = out, new_names
    if learner is not None and (learner.x.ndim > 2 or x.ndim > 2):
        raise ValueError(
            f"preprocess learns from X of shape {tuple(learner.x.shape)}; such steps take and give "
            "only matrices, so unfold X."
        )
    return Treated(x, Chain(*done) if isinstance(preprocess, Chain) else done[0], learner)
