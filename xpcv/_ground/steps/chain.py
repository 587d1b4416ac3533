"""Steps in turn: xpcv's own, plain functions, and scikit-learn's transformers."""

import inspect
from typing import Any, Self

from ..libraries import Array, Place, is_sparse, to_host
from ..storage import public
from .base import Step, Transformer


def is_transformer(step: Any) -> bool:
    return hasattr(step, "fit") and hasattr(step, "transform")


def require_step(owner: str, step: Any) -> None:
    if isinstance(step, type) or not (callable(step) or is_transformer(step)):
        raise TypeError(
            f"{owner} was given {step!r}; pass callables such as SNV(), or transformers with fit "
            "and transform."
        )


def flattened(step: Any) -> list[Any]:
    return (
        [own for part in step.steps for own in flattened(part)] if type(step) is Chain else [step]
    )


def fitted(step: Any, X: Any, y: Any, sample_weight: Any) -> Any:
    """A transformer after its ``fit``, which is given the weights if it takes any."""
    if sample_weight is None or "sample_weight" not in inspect.signature(step.fit).parameters:
        step.fit(X, y)
    else:
        step.fit(X, y, sample_weight=sample_weight)
    return step


def _own_copy(X: Any) -> Any:
    return X.copy() if hasattr(X, "copy") else Place.of(X).xp.asarray(X, copy=True)


def apply(step: Any, X: Any, names: Any) -> tuple[Array, Any]:
    """An array after one step, and the labels of its columns if they still hold.

    Others' steps may work in place, and may drop columns. Their transformers run on the host.
    """
    if isinstance(step, Step):
        return step._on_columns(X, names), names
    if not is_transformer(step):
        return step(_own_copy(X)), None
    out = step.transform(X.toarray() if is_sparse(X) else to_host(X).copy())
    out = Place.of(X).put(out.toarray() if is_sparse(out) else out)
    return out, names if out.shape == X.shape else None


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
        for step in self.steps:
            X = step(X) if callable(step) else step.transform(X)
        return X

    def _on_columns(self, X: Any, names: Any) -> Array:
        for step in flattened(self):
            X, names = apply(step, X, names)
        return X

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit each step to what the steps before it make of X."""
        for position, step in enumerate(self.steps, 1):
            if is_transformer(step):
                fitted(step, X, y, sample_weight)
            if position < len(self.steps):
                X = Chain(step)(X)
        return self

    def transform(self, X: Any) -> Array:
        """The treated copy of X."""
        for step in self.steps:
            X = step.transform(X) if is_transformer(step) else step(X)
        return X

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The steps, and with ``deep`` their own arguments."""
        found = {"steps": self.steps}
        for position, step in enumerate(self.steps if deep else ()):
            own = step.get_params() if hasattr(step, "get_params") else {}
            found |= {f"{position}__{name}": value for name, value in own.items()}
        return found

    def _set_param(self, name: str, value: Any) -> None:
        position, _, own = name.partition("__")
        if own:
            self.steps[int(position)].set_params(**{own: value})
        else:
            self.steps = Chain(*value).steps

    def __sklearn_clone__(self) -> "Chain":
        from sklearn.base import clone

        return Chain(*(clone(step, safe=False) for step in self.steps))

    def __repr__(self) -> str:
        return f"Chain({', '.join(map(repr, self.steps))})"
