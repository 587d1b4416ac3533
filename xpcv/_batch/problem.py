"""The arguments that all methods share, checked once."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from .._engine.kinds import KINDS, REGRESSIONS, Kind
from .._ground import checks, inputs
from .._ground.backend import Backend
from .._ground.cv_argument import make_splits
from .._ground.inputs import Labels
from .._ground.libraries import Array, Place
from .._ground.runtime import Runtime
from .._ground.sparse_table import as_table
from .._ground.splits import Splits
from .._ground.splitters import Rows
from .._ground.table import Table

METHODS = ("auto", "kernel", "factor", "covariance")
DEFAULT_COMPONENTS = 20


class Options(NamedTuple):
    """The keywords that mean the same in every function. ``xpcv.cross_validate`` documents them."""

    center: bool = True
    scale: bool = False
    scale_y: bool = False
    sample_weight: Any = None
    groups: Any = None
    rng: Any = 0
    method: str = "auto"
    backend: Backend | str | None = None
    progress: bool | None = None

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """Pick the shared keywords out of a public function's ``locals()``."""
        return cls(**{name: arguments[name] for name in cls._fields if name in arguments})


class Problem(NamedTuple):
    """Checked inputs. X stays where the work is done; y and all else are small, on the host."""

    table: Table  # X, conditioned, and with ``scale`` divided by the sd of all rows
    y: np.ndarray  # (n, r) float64
    y_is_vector: bool
    weights: np.ndarray | None  # (n,)
    rows: Rows
    kind: Kind
    center: bool
    scale: bool
    scale_y: bool
    method: str
    progress: bool | None
    seed: checks.Seed
    home: Place  # Where results go.
    labels: Labels
    classes: np.ndarray | None = None  # If given, y is one-hot and ``rows.target`` the codes.

    @classmethod
    def of(
        cls,
        X: Any,
        y: Any,
        model: str,
        options: Options,
        models: Collection[str] = REGRESSIONS,
        classify: bool = False,
        fits: int = 10,
    ) -> "Problem":
        """``fits`` is a rough count of the models to come, for ``backend="auto"``.

        The caller must be ``scoped``: the runtime is active from here until it returns.
        """
        kind = KINDS[checks.choice("model", model, models)]
        checks.choice("method", options.method, METHODS)
        center, scale, scale_y = (
            checks.flag(name, getattr(options, name)) for name in ("center", "scale", "scale_y")
        )
        progress = None if options.progress is None else checks.flag("progress", options.progress)
        labels = Labels.of(X, y)
        X = inputs.predictors(X)
        n, p = X.shape[0], math.prod(X.shape[1:])
        if kind.multiway and len(X.shape) < 3:
            raise ValueError(
                f"model={model!r} needs X of shape (n, J, K, ...), but X has shape "
                f"{tuple(X.shape)}; reshape it, or use model='pls'."
            )
        classes = None
        if not kind.supervised:
            if y is not None:
                raise ValueError(f"model={model!r} takes no y; pass the count as n_components=.")
            values, target = np.zeros(n), None
        elif y is None:
            raise ValueError(f"model={model!r} needs a response, but y is None; pass y.")
        elif classify:
            classes, target = inputs.row_labels("labels", y, n, labels.rows)
            if len(classes) < 2:
                raise ValueError(f"labels has the one class {classes[0]}; at least 2 are needed.")
            values = target[:, None] == np.arange(len(classes))
        else:
            values = inputs.row_values("y", y, n, labels.rows)
            target = values if values.ndim == 1 else values[:, 0]
        weights = inputs.sample_weights(options.sample_weight, n, labels.rows)
        groups = options.groups
        if groups is not None:
            groups = inputs.row_labels("groups", groups, n, labels.rows)[1]
        k = min(n, p)
        work = n * p * k / 2 + float(fits) * DEFAULT_COMPONENTS * k * k
        runtime = Runtime.choose(X, options.backend, work)
        runtime.activate()
        table = as_table(X, runtime, labels).conditioned(center, by_column=scale)
        if scale:  # Splits then scale afresh; this makes their columns comparable in size.
            on_device = None if weights is None else runtime.array(weights)
            table = table.rescaled(table.inverse_sd(on_device))
        return cls(
            table,
            values.reshape(n, -1),
            values.ndim == 1,
            weights,
            Rows(n, groups, target, classify, labels.rows),
            kind,
            center,
            scale,
            scale_y,
            options.method,
            progress,
            checks.Seed(options.rng),
            Place.of(X),
            labels,
            classes,
        )

    def but(self, **changes: Any) -> "Problem":
        return self._replace(**changes)

    def in_float64(self) -> "Problem":
        return self.but(
            table=self.table.on(Runtime(self.runtime.place, "float64", self.runtime.backend))
        )

    @property
    def runtime(self) -> Runtime:
        return self.table.runtime

    @property
    def rng(self) -> np.random.Generator:
        return self.seed.generator()

    @property
    def needs_variables(self) -> bool:
        """Whether the kernel is not enough: for scaling within folds, or N-PLS's outer products."""
        return self.scale or self.kind.needs_variables

    @property
    def tolerates_squaring(self) -> bool:
        return self.kind.tolerates_squaring(1 if self.kind.separate else self.y.shape[1])

    @property
    def codes(self) -> np.ndarray:
        """Each row's position in ``classes``."""
        assert self.rows.target is not None
        return self.rows.target

    def row_weights(self) -> np.ndarray:
        return np.ones(self.table.n) if self.weights is None else self.weights

    @property
    def x_unit(self) -> float:
        """What the table's values must be multiplied by to give centred and scaled X."""
        if self.scale or self.table.factor is None:
            return 1.0
        return 1 / float(self.table.factor[0])

    def device_weights(self) -> Array:
        return None if self.weights is None else self.runtime.array(self.weights)

    def splits(self, cv: Any, name: str = "cv") -> Splits:
        return make_splits(cv, self.rows, self.seed, name)

    def component_count(self, n_components: Any, splits: Splits | None = None) -> int:
        """The checked count. By default it is what every split can hold, up to 20."""
        rows = self.table.n if self.weights is None else int(np.count_nonzero(self.weights))
        bound = min(rows - self.center, self.table.p)
        size = f"{checks.counted(rows, 'row')}{' (less 1 for the mean)' if self.center else ''}"
        if bound < 1:
            raise ValueError(f"X has {size}, which leaves no component; pass more rows.")
        if n_components is None:
            if splits is not None:
                smallest = int(splits.training_sizes(self.weights, distinct=True).min())
                bound = max(1, min(bound, smallest - self.center))
            return min(bound, DEFAULT_COMPONENTS)
        if checks.count("n_components", n_components) > bound:
            raise ValueError(
                f"n_components={n_components} is more than {size} and "
                f"{checks.counted(self.table.p, 'variable')} can hold; use at most {bound}."
            )
        return int(n_components)

    def y_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The weighted mean and sd (ddof=1) of each response; the sd of a constant one is 0."""
        y, weights = self.y.astype(float, copy=False), self.weights
        if weights is not None:
            y, weights = y[weights > 0], weights[weights > 0]
        else:
            weights = np.ones(len(y))
        total = len(y)  # The positive weights average 1.
        deviations = y - y[0]
        shift = weights @ deviations / total
        deviations -= shift
        mean, size = y[0] + shift, np.maximum.reduce(np.abs(deviations))
        varies = size > 2.0**-51 * np.abs(mean)
        deviations /= size + ~varies  # So that squares stay in range.
        variance = weights @ (deviations * deviations) / max(total - 1, 1)
        return mean, np.sqrt(variance) * (size * varies)

    def export(self, x: Any, by_response: bool = False) -> Array:
        """A host array in X's library and device, and if it is real in the working dtype.

        With ``by_response`` the last axis goes if y was a vector.
        """
        x = np.asarray(x)
        squeeze = by_response and self.y_is_vector
        return self.home.deliver(x[..., 0] if squeeze else x, self.runtime.host_dtype)
