"""Steps in turn: xpcv's own, plain functions, and scikit-learn's transformers."""

import itertools
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .._ground.libraries import Array, Place, is_sparse, to_host
from .._ground.storage import public
from .._inputs import inputs
from .._inputs.labelled import values_of
from .base import Step, in_turn
from .foreign import as_it_takes, fitted, is_transformer
from .learning import Learning
from .transformer import Transformer


def require_step(owner: str, step: Any) -> None:
    if isinstance(step, type) or not (callable(step) or is_transformer(step)):
        raise TypeError(
            f"{owner} was given {step!r}; pass callables such as SNV(), or transformers with fit "
            "and transform."
        )


def flattened(step: Any) -> list[Any]:
    return (
        [single for part in step.steps for single in flattened(part)]
        if type(step) is Chain
        else [step]
    )


def _own_copy(X: Any) -> Any:
    return X.copy() if hasattr(X, "copy") else Place.of(X).xp.asarray(X, copy=True)


def apply(step: Any, X: Any, names: Any, may_make_gaps: bool = True) -> tuple[Array, Any]:
    """An array after one step, and the labels that the next may go by: those that it was given,
    if they surely still hold.

    Others' steps may work in place, and may drop columns. Their transformers run on the host.
    """
    if isinstance(step, Step):
        return step._on_columns(X, names)
    if is_transformer(step):
        rows = X.toarray() if is_sparse(X) else to_host(X).copy()
        out = step.transform(as_it_takes(step, rows, names))
        out = Place.of(X).put(out.toarray() if is_sparse(out) else values_of(out))
    else:
        out = step(_own_copy(X))
    _require_numbers(step, X, out, names, may_make_gaps)
    return out, names if is_transformer(step) and out.shape == X.shape else None


def _require_numbers(step: Any, X: Array, out: Any, names: Any, may_make_gaps: bool) -> None:
    """Refuse what the step has spoilt, so that X is not blamed for it."""
    out = inputs.predictors(out, "The result of preprocess")
    if out.shape[0] != X.shape[0]:
        raise ValueError(
            f"preprocess has {step!r}, which gave {out.shape[0]} rows for {X.shape[0]}; it must "
            "keep every row."
        )
    if is_sparse(out) or np.isfinite(float(Place.of(out).xp.sum(out * 1.0))):
        return
    before, after = (to_host(array).reshape(X.shape[0], -1) for array in (X, out))
    is_bad = np.isinf(after) if may_make_gaps else ~np.isfinite(after)
    is_alike = before.shape == after.shape
    is_bad &= np.isfinite(before) if is_alike else np.isfinite(before).all(axis=1, keepdims=True)
    if is_bad.any():
        row, column = inputs.first_true(is_bad)
        cell = f"{before[row, column]:g} in column " if is_alike else "column "
        cell += repr(names[column]) if is_alike and names is not None else str(column)
        name = getattr(step, "__name__", None) or repr(step)
        raise inputs.BadRows(
            np.flatnonzero(is_bad.any(axis=1)),
            f"gets {after[row, column]} from the step {name} of preprocess",
            f"correct the {cell}, or use a step that can take it",
        )


@public("xpcv.preprocess")
class Chain(Transformer):
    """Steps applied in turn: ``Chain(SavitzkyGolay(7, 2, deriv=2), SNV())``.

    Any callables do, and transformers with ``fit`` and ``transform``. In ``set_params`` a step goes
    by its position, as in ``"0__window"``.
    """

    def __init__(self, *steps: Any) -> None:
        for step in steps:
            require_step("Chain", step)
        self.steps = steps

    def __call__(self, X: Any) -> Array:
        """X after every step."""
        return self._through(X, lambda step: step if callable(step) else step.transform)

    def _through(self, X: Any, function_of: Callable[[Any], Any]) -> Array:
        for are_ours, steps in itertools.groupby(
            flattened(self), lambda step: type(step).__call__ is Step.__call__
        ):
            if are_ours:  # They hand on their columns' labels, also those of a bare array.
                X = in_turn(list(steps), X)
                continue
            for step in steps:
                X = function_of(step)(X)
        return X

    def _on_columns(self, X: Any, names: Any, may_make_gaps: bool = True) -> Array:
        for step in flattened(self):
            X, names = apply(step, X, names, may_make_gaps)
        return X

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit each step to what the steps before it make of X."""
        super().fit(X)
        steps, done = flattened(self), 0
        for position, step in enumerate(steps):
            if is_transformer(step) and getattr(step, "_learns", True):
                # Own steps are applied together, so that they can hand on their labels.
                rows = Chain(*steps[done:position])(X)
                fitted(step, rows, y, sample_weight)
                X, done = (X, done) if isinstance(step, Step) else (rows, position)
        return self

    def transform(self, X: Any) -> Array:
        """The treated copy of X."""
        for step in flattened(self):
            if isinstance(step, Learning):
                step._require_fitted()
        return self._through(X, lambda step: step.transform if is_transformer(step) else step)

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """As the steps change them in turn. A plain function is taken to keep them."""
        names = super().get_feature_names_out(input_features)
        for step in filter(is_transformer, self.steps):
            names = step.get_feature_names_out(names)
        return names

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The steps, and with ``deep`` their own arguments."""
        params = {"steps": self.steps}
        for position, step in enumerate(self.steps if deep else ()):
            of_step = step.get_params() if hasattr(step, "get_params") else {}
            params |= {f"{position}__{name}": value for name, value in of_step.items()}
        return params

    def _set_param(self, name: str, value: Any) -> None:
        position, _, argument = name.partition("__")
        if argument:
            self.steps[int(position)].set_params(**{argument: value})
        else:
            self.steps = Chain(*value).steps

    def __sklearn_clone__(self) -> "Chain":
        from sklearn.base import clone

        return Chain(*(clone(step, safe=False) for step in self.steps))

    def __repr__(self) -> str:
        return f"Chain({', '.join(map(repr, self.steps))})"
