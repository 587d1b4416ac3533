"""Seeded calls that cross the options with what goes wrong in a lab, and their plain answers."""

from typing import NamedTuple

import numpy as np
from scipy.signal import savgol_filter

import xpcv
from xpcv.preprocess import MSC, SNV, Chain, SavitzkyGolay

from . import plain, plain_gaps
from .helpers import smooth

TECATOR = xpcv.datasets.load_tecator()
AIMS = {"float64": 1e-8, "float32": 5e-3}
# Each names the cells of X or of y that it spoils, given a row and a column, and how.
MISHAPS = {
    "none": ("X", lambda i, j: (i, j), lambda cells: cells),
    "placeholder in X": ("X", lambda i, j: (i, j), lambda cells: -9999),
    "typo in X": ("X", lambda i, j: (i, j), lambda cells: 1000 * cells),
    "column in other units": ("X", lambda i, j: np.s_[:, j], lambda cells: 1000 * cells),
    "row in other units": ("X", lambda i, j: np.s_[i], lambda cells: 1000 * cells),
    "dead column": ("X", lambda i, j: np.s_[:, j], lambda cells: 0),
    "placeholder in y": ("y", lambda i, j: (i, 0), lambda cells: -9999),
    "typo in y": ("y", lambda i, j: (i, 0), lambda cells: 1000 * cells),
}
STEPS = {
    "snv": SNV(),
    "msc": MSC(),
    "smooth": SavitzkyGolay(5, 2),
    "slope": SavitzkyGolay(7, 2, 1),
    "bend": SavitzkyGolay(7, 2, 2),
}
RECIPES = [["snv"], ["msc"], ["smooth"], ["slope"], ["bend"], ["bend", "snv"], ["msc", "slope"]]


class Call(NamedTuple):
    mishap: str
    X: np.ndarray
    y: np.ndarray
    count: int
    folds: np.ndarray
    recipe: list
    options: dict

    def keywords(self):
        step = Chain(*(STEPS[name] for name in self.recipe)) if self.recipe else None
        return self.options | {"preprocess": step, "groups": False}

    def __repr__(self):
        shown = {key: "given" if np.ndim(own) else own for key, own in self.options.items()}
        sizes = f"{self.X.dtype}{self.X.shape}, y{self.y.shape}, {self.folds.max() + 1} folds"
        return f"{self.mishap}: {sizes}, {self.count} components, {self.recipe}, {shown}"


def draw(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n, every = pick((30, 1), (48, 2), (120, 5), (200, 4))
    rows = rng.choice(215, n, replace=False)
    data = {"X": TECATOR.X[rows, ::every].copy(), "y": TECATOR.Y[rows][:, [1, 0, 2]]}
    p, mishap = data["X"].shape[1], pick(*MISHAPS)
    name, cells, spoil = MISHAPS[mishap]
    at = cells(rng.integers(n), rng.integers(p))
    data[name][at] = spoil(data[name][at])
    X, y = data["X"], pick(data["y"][:, 0], data["y"][:, 0], data["y"])
    count, recipe, way = pick(4, 8, 12), [], pick("raw", "step", "step", "gaps")
    options = {"scale": pick(False, False, True, "pareto")}
    if rng.random() < 0.3:
        options["sample_weight"] = rng.uniform(0.2, 3, n)
    if way == "gaps":
        X[rng.random(X.shape) < pick(0.01, 0.03, 0.1)] = np.nan
        options["missing"], count, y = "skip", min(count, p // 3), y.reshape(n, -1)[:, 0]
    else:
        recipe = pick(*RECIPES) if way == "step" else []
        options["model"] = pick("pls", "pls", "pls1", "simpls", "pcr", "cpls", "spls")
        options["scale_y"] = pick(False, True)
        if options["model"] == "spls":
            options["keep"], y = pick(5, 10), y.reshape(n, -1)[:, 0]
        elif rng.random() < 0.2:
            options["variables"] = np.sort(rng.choice(np.arange(3, p - 3), pick(count, 14), False))
    folds = np.arange(n) % pick(3, 5, 10 if way == "gaps" or n > 50 else n)
    return Call(mishap, X.astype(pick(*AIMS)), y, count, folds, recipe, options)


def draw_tall(seed):
    """Simulated spectra of many rows, with a cell or a row that is off by any amount."""
    rng, (n, p) = np.random.default_rng(seed), [(3000, 30), (20_000, 20), (1500, 60)][seed % 3]
    X, y = smooth(n, p, [1e-2, 1e-3, 1e-4][seed // 3 % 3], seed % 50)
    y = y + y.std() * rng.choice([0, 0.3, 1]) * rng.normal(size=n)
    size, row = 10 ** rng.uniform(0, 6.5), rng.integers(n)
    if is_row := rng.random() < 0.25:
        X[row] *= size**0.5
    else:
        X[row, rng.integers(p)] += size * X.std()
    folds = np.arange(n) % rng.choice([5, 5, 50])
    options = {"scale": bool(rng.integers(2)), "model": str(rng.choice(["pls", "pls", "pcr"]))}
    return Call("row" if is_row else "cell", X, y, int(rng.choice([4, 8, 12])), folds, [], options)


def treated(X, recipe, weights):
    """By the textbook formulas, learning from the rows with these weights."""
    for name in recipe:
        centred = X - X.mean(axis=1, keepdims=True)
        if name == "snv":
            X = centred / X.std(axis=1, ddof=1, keepdims=True)
        elif name == "msc":
            reference = weights @ X / weights.sum()
            shape = reference - reference.mean()
            X = centred / (centred @ shape / (shape @ shape))[:, None] + reference.mean()
        else:
            step = STEPS[name]
            taps = savgol_filter(np.eye(X.shape[1]), step.window, step.polyorder, step.deriv)
            whole = 10 * 21 * 28  # The taps of these windows are fractions of it.
            X = X @ (np.round(taps * whole).astype(X.dtype) / whole)
    return X


def expected(call, X=None):
    """Held-out predictions (A + 1, n[, r]) in extended precision."""
    X, options = np.asarray(call.X if X is None else X, np.longdouble), dict(call.options)
    if options.pop("missing", None):
        return plain_gaps.cross_validate(X, call.y, call.count, call.folds, **options)
    variables, out = (
        options.pop("variables", slice(None)),
        np.empty((call.count + 1, *call.y.shape)),
    )
    if "keep" in options:
        options["keep"] = [options["keep"]] * call.count
    for fold in np.unique(call.folds):
        train, test = np.flatnonzero(call.folds != fold), np.flatnonzero(call.folds == fold)
        weights = (call.folds != fold) * options.get("sample_weight", 1.0)
        rows = treated(X, call.recipe, weights)[:, variables]
        out[:, test] = plain.predict(rows, call.y, train, test, call.count, **options)
    return out


def miss(call, found, exact):
    """The worst error over the aim. That is a share of sd(y), or of how far a prediction is from
    the mean if that is more."""
    size = np.maximum(call.y.std(axis=0), np.abs(exact - call.y.mean(axis=0)))
    return np.max(np.abs(found - exact) / size) / AIMS[call.X.dtype.name]
