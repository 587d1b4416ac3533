"""The ``preprocess`` argument. Steps that treat each row alone are applied once; from the first
that learns, the rest are fitted anew to each split's training rows."""

import copy
import math
import pickle
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._ground.alerts import DataWarning, muted
from .._ground.libraries import Array, Place, to_host
from .._ground.runtime import Runtime
from .._ground.spelling import ArgumentError
from .._inputs import inputs
from .._inputs.inputs import BadRows, Labels
from .._preprocess import Chain, Step, apply, flattened, is_transformer, refining, require_step
from .._preprocess.axis import Axis
from .._preprocess.base import Given
from .._preprocess.foreign import as_it_takes, fitted, names_after
from .._preprocess.grids import key_of
from .._table.sparse_table import as_table
from .._table.table import Table

_PROBES, _PROBED_ROWS = 3, 16
# Of their spread. What has been fitted by iterating may be applied so too, to a loose tolerance.
_LEARNERS_MAY_DIFFER = 0.05


def candidates_of(preprocess: Any) -> dict[Any, Any]:
    """The steps to choose among by name, each checked. A single one has the name None."""
    if isinstance(preprocess, str):
        problem = "is no step; pass one of xpcv.preprocess, or for a standard grid 'auto'."
        raise ArgumentError("preprocess", preprocess, problem)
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
    remainder: Array = None  # (n, p) what rounding took off x, if the steps are to be refined

    @property
    def is_batched(self) -> bool:
        """Others' steps are fitted one split at a time, and may go by y."""
        return all(isinstance(step, Step) for step in self.steps)

    def rescaled_rows(self, runtime: Runtime) -> tuple[Array, Array]:
        """If it ``only_rescales``: the rows whose slopes give the factors, and those that get
        them."""
        first, *later = self.steps
        shapes = first._shapes(
            runtime.array(self.x), Given(runtime, Axis(self.names, self.x.shape[1]))
        )
        with muted(DataWarning):
            rows = Chain(*later)._on_columns(shapes, self.names)
        return shapes, runtime.array(rows)

    def stack(
        self, runtime: Runtime, counts: np.ndarray, weights: np.ndarray | None, orders: Any
    ) -> tuple[Array, Array]:
        """(U, n, p) all rows as treated by what was learned from each training set; and what
        rounding took off them, or None.

        ``counts`` (U, n) gives those sets, and ``orders`` (U, n), if any, their rows of y.
        """
        with muted(DataWarning):  # The fit to all rows has given them.
            if self.is_batched:
                x, axis = runtime.array(self.x), Axis(self.names, self.x.shape[1])
                shares = runtime.array(counts if weights is None else counts * weights)
                remainder = None if self.remainder is None else runtime.array(self.remainder)
                for step in self.steps:
                    out = step._on_stack(x, given := Given(runtime, axis, shares[:, None, :]))
                    if self.remainder is not None:
                        remainder = refining.training_remainder(step, x, remainder, out, given)
                    x, axis = out, step._axis_after(axis)
                return x, remainder
            orders = [slice(None)] * len(counts) if orders is None else orders
            parts = [self._treated(drawn, weights, order) for drawn, order in zip(counts, orders)]
        # A step that picks columns may leave some splits with fewer.
        out = np.zeros((len(parts), len(parts[0]), max(part.shape[1] for part in parts)))
        for whole, part in zip(out, parts):
            whole[:, : part.shape[1]] = part
        if not np.isfinite(out).all():
            raise ValueError(
                "preprocess gives NaN or infinity for some rows when it is fitted without them; "
                "use a step that gives finite numbers for any row."
            )
        return runtime.array(out), None

    def _treated(self, counts: np.ndarray, weights: np.ndarray | None, order: Any) -> np.ndarray:
        x, names, y = to_host(self.x), self.names, None if self.y is None else self.y[order]
        for step in self.steps:
            x, names = apply(_learned(step, x, names, y, counts, weights), x, names)
        return to_host(x)


def _learned(
    step: Any, x: Array, names: Any, y: Any, counts: np.ndarray, weights: np.ndarray | None
) -> Any:
    """A copy of the step, fitted to the rows that count."""
    if not is_transformer(step) or (isinstance(step, Step) and not step._learns):
        return step
    copies = np.ceil(counts).astype(np.intp)
    if (copies != counts).any():
        weights = counts / np.maximum(copies, 1) * (1.0 if weights is None else weights)
    rows = np.repeat(np.arange(len(copies)), copies if weights is None else copies * (weights > 0))
    if isinstance(step, Step) and copies.min() == copies.max() == 1:
        return fitted(_unfitted(step), x, None, weights)  # X need not leave its device.
    weights = None if weights is None else weights[rows]
    x = as_it_takes(step, to_host(x)[rows], names)
    return fitted(_unfitted(step), x, None if y is None else y[rows], weights)


def _learns(step: Any, x: Array, names: Any, y: np.ndarray | None) -> bool:
    """Another's transformer has learned nothing if other rows leave it in the very same state."""
    if isinstance(step, Step) or not is_transformer(step):
        return isinstance(step, Step) and step._learns
    x, rng = to_host(x), np.random.default_rng(0)
    half = rng.permutation(len(x))[: max(2, len(x) // 2)]
    other = x[half] * rng.uniform(0.5, 2, x[half].shape).astype(x.dtype)
    once = np.ones(len(x), np.intp)
    try:
        states = [
            pickle.dumps(_learned(step, rows, names, None if y is None else y[at], once[at], None))
            for rows, at in ((x, slice(None)), (other, np.sort(half)))
        ]
    except Exception:  # Whatever is wrong, fitting each split is safe, and will show it.
        return True
    return states[0] != states[1]


def _require_rowwise(step: Any, x: Array, names: Any, whole: Array, learns: bool) -> None:
    """A step that goes by other rows would leak them, and could not treat a new one alone. So a
    few rows are treated again, in other company and in another order."""
    n, rng = x.shape[0], np.random.default_rng(0)
    for _ in range(_PROBES):
        rows = rng.permutation(n)[: min(_PROBED_ROWS, max(2, n // 2))]
        probed, together = (
            Place.of(array).xp.take(array, Place.of(array).put(rows), axis=0)
            for array in (x, whole)
        )
        alone, together = to_host(apply(step, probed, names)[0]), to_host(together) * 1.0
        if alone.shape == together.shape:
            known = np.nan_to_num(together.reshape(len(rows), -1))
            allowed = np.finfo(known.dtype).eps ** 0.5 * np.abs(known).max(axis=1, keepdims=True)
            allowed += learns * _LEARNERS_MAY_DIFFER * np.ptp(known, axis=0).max()
            if not (np.abs(alone - together).reshape(known.shape) > allowed).any():
                continue
        raise ValueError(
            f"preprocess has {step!r}, which treats a row differently among other rows; pass an "
            "object that learns in fit, such as StandardScaler(), so that it goes by the training "
            "rows only."
        )


class Treated(NamedTuple):
    X: Array  # as the model of all rows takes it
    step: Any  # fitted to all rows
    learner: Learner | None
    names: Any  # of X's columns
    level: np.ndarray | None = None  # (p,) that was taken off X, if its steps were refined


class SharedSteps:
    """What the first steps of the last recipe made, for the next one that begins alike."""

    def __init__(self) -> None:
        self.made: list[tuple[Any, Treated, Any]] = []  # each step, its result, and its own labels


def treat(
    preprocess: Any,
    X: Any,
    labels: Labels,
    y: np.ndarray | None,
    weights: np.ndarray | None,
    runtime: Runtime,
    may_make_gaps: bool,
    shared: SharedSteps | None = None,
    refines: bool | None = None,
) -> Treated:
    """X stays in its own library, but becomes dense, and float64 if it can. By default it
    ``refines`` the steps if one of them hides digits."""
    home, n = Place.of(X), X.shape[0]
    there = Runtime(home, "float64" if home.has_float64() else "float32", runtime.backend)
    steps, done, learner, remainder = flattened(preprocess), [], None, None
    names = shown = labels.variables
    with there.active():
        x = there.xp.reshape(as_table(X, there).block(), tuple(X.shape))
        made = [] if shared is None else shared.made
        alike = [key_of(step) == key_of(entry[0]) for step, entry in zip(steps, made)]
        del made[[*alike, False].index(False) :]
        for _, (x, learned, _, shown, _), names in made:  # noqa: B007
            done.append(learned)
        for position, step in list(enumerate(steps))[len(made) :]:
            if (
                getattr(step, "_needs_wavelengths", False)
                and names is None
                and labels.variables is not None
            ):
                raise ValueError(
                    f"preprocess has {step!r} after a step that may have moved X's columns, so "
                    "their wavelengths are unknown; put it first."
                )
            if learner is None and _learns(step, x, names, y):
                below = there.xp.zeros_like(x) if refines and remainder is None else remainder
                learner = Learner(x, names, steps[position:], y, below)
            done.append(learned := _learned(step, x, names, y, np.ones(n, np.intp), weights))
            try:
                out, new_names = apply(learned, x, names, may_make_gaps)
            except BadRows as error:
                raise error.among(np.arange(n), labels) from None
            if isinstance(learned, Step):
                with muted(DataWarning):
                    out = learned._as_training(x, out, there, names)
                may_refine = refines is None and learned._takes_pairs and there.itemsize == 8
                if may_refine and bool(refining.hides_digits(there.xp, out)):
                    arguments = preprocess, X, labels, y, weights, runtime, may_make_gaps
                    return treat(*arguments, refines=True)
            else:
                out = inputs.predictors(out)
                _require_rowwise(
                    learned, x, names, out, learner is not None and is_transformer(learned)
                )
            if isinstance(learned, Step):
                shown = shown if new_names is names else new_names
            elif x.ndim == out.ndim == 2:
                shown = names_after(learned, shown, x.shape[1], out.shape[1])
            elif x.shape != out.shape:
                shown = None
            if refines:
                given = Given(there, Axis(names, x.shape[1]))
                remainder = refining.training_remainder(learned, x, remainder, out, given)
            x, names = out, new_names
            has_room = 32 * (position + 2) * math.prod(x.shape) < runtime.budget
            if shared and learner is None and has_room and len(made) == position:
                made.append((step, Treated(x, learned, None, shown), names))
        level = None
        if remainder is not None and math.isfinite(float(there.xp.sum(x))):
            level = to_host(Table(x, there).typical_row())
            x = (x - there.array(level)) + remainder
    if learner is not None and (learner.x.ndim > 2 or x.ndim > 2):
        raise ValueError(
            f"preprocess learns from X of shape {tuple(learner.x.shape)}; such steps take and give "
            "only matrices, so unfold X."
        )
    step = Chain(*done) if isinstance(preprocess, Chain) else done[0]
    return Treated(x, step, learner, shown, level)
