"""Hundreds of recipes against a loop of SciPy's steps and ikpls, and the standard grid's errors."""

import os
import time
from pathlib import Path

import numpy as np
import pytest
from ikpls.numpy import PLS
from scipy.signal import savgol_filter

import xpcv
from tests.rates import rms
from xpcv.preprocess import MSC, SNV, Chain, SavitzkyGolay, grid

from . import data, timing
from .cases import cases

_SHAPES = ((2, 0), (2, 1), (3, 1), (2, 2))


def recipes(windows):
    filters = [SavitzkyGolay(window, *shape) for window in windows for shape in _SHAPES]
    return grid([None, SNV(), MSC()], filters) | grid(filters, [SNV(), MSC()])


def _step(word, X, train):
    if word == "snv":
        return (X - X.mean(axis=1, keepdims=True)) / X.std(axis=1, ddof=1, keepdims=True)
    if word == "msc":
        reference, X = X[train].mean(axis=0), X - X.mean(axis=1, keepdims=True)
        shape = reference - reference.mean()
        return X / (X @ shape / (shape @ shape))[:, None] + reference.mean()
    return savgol_filter(X, *map(int, word[3:].split(",")))


def _loop(name, X, y, count, pairs, algorithm):
    """Each pair's predictions, the seconds of what all folds share, and those of one fold."""
    words, start, out = name.split("+"), time.perf_counter(), []
    while words and words[0] != "msc":
        X = _step(words.pop(0), X, None)
    middle = time.perf_counter()
    for train, test in pairs:
        Z, model = X, PLS(algorithm, scale_X=False, scale_Y=False, copy=False)
        for word in words:
            Z = _step(word, Z, train)
        model.fit(Z[train], y[train], count)
        out.append(model.predict(Z[test])[..., 0])
    return out, middle - start, (time.perf_counter() - middle) / len(pairs)


def _looped(race, names, X, y, count, pairs, fits):
    """Seconds for each recipe."""

    def measure(algorithm):
        times = [_loop(name, X, y, count, pairs, algorithm)[1:] for name in names]
        return timing.Timing(np.mean(times, axis=0) @ [1, fits])

    algorithms = (1, 2) if len(y) > X.shape[1] / 2 else (1,)
    return min(
        timing.with_best_threads(lambda _, a=a: measure(a), race.seconds).seconds
        for a in algorithms
    )


def _spectra(name):
    if name == "NIRsoil":
        X, Y = data.library("nirsoil")
        return X[~np.isnan(Y[:, 0])], Y[~np.isnan(Y[:, 0]), 0]
    if name == "corn":
        if "XPCV_REFERENCE" not in os.environ:
            pytest.skip("XPCV_REFERENCE does not name the folder of reference data")
        with np.load(Path(os.environ["XPCV_REFERENCE"], "libraries/corn_instruments.npz")) as file:
            return file["m5"], file["Y"][:, 2]
    return data.spectra(*map(int, name.replace(",", "").split(" x ")))


@cases(
    tiny=[("24 x 60", "search"), ("24 x 60", "double CV")],
    quick=[("corn", "search"), ("corn", "double CV")],
    full=[(name, job) for job in ("search", "double CV") for name in ("corn", "NIRsoil")]
    + [("6,111 x 4,200", "search")],
)
def test_many_recipes(race, case):
    (name, job), is_tiny, windows = case, race.size == "tiny", range(5, 25, 2)
    (X, y), count, repeats = _spectra(name), 3 if is_tiny else 15, 1 if is_tiny else 10
    tried, is_large = recipes(windows[:1] if is_tiny else windows), X.size > 1e7
    total = 600 if is_large else len(tried)
    if is_large:
        kept = [f"sg:{spelt}" for spelt in ("5,2", "9,2,1", "13,3,1", "17,2,2", "21,2,1", "23,2")]
        tried = {key: recipe for key, recipe in tried.items() if set(key.split("+")) & set(kept)}
    there, X, folds = race.put(X), race.host(X).astype(float), np.arange(len(y)) % 10
    options, results = {"groups": False}, []

    def ours():
        if job == "search":
            results[:] = [xpcv.search_preprocessing(there, y, tried, count, cv=folds, **options)]
        else:
            results[:] = [
                xpcv.repeated_double_cv(
                    there, y, count, repeats=repeats, preprocess=tried, **options
                )
            ]

    def compare():
        seconds, [result] = timing.whole(ours, race.seconds).seconds * total / len(tried), results
        middle = list(tried)[len(tried) // 10 :: len(tried) // 5]  # One of each kind.
        if job == "search":
            pairs, fits = [(folds != k, folds == k) for k in range(1 if is_large else 3)], 10
            for key in middle[2:4]:
                expected = _loop(key, X, y, count, pairs[:1], 1)[0][0]
                predicted = result.results[key].predictions[1:, ...]
                assert (
                    abs(np.array(predicted.tolist())[:, folds == 0] - expected).max()
                    < race.tolerance * y.std()
                )
        else:
            outer, inner = (np.array(labels.tolist())[0] for labels in (result.outer, result.inner))
            pairs, fits = (
                [((inner[0] >= 0) & (inner[0] != k), inner[0] == k) for k in range(7)],
                28 * repeats,
            )
            predicted = np.array(result.predictions.tolist())[1:, 0, outer == 0]
            chosen = [key for key, share in result.preprocess_frequency.items() if share]
            gaps = [
                _loop(key, X, y, count, [(outer != 0, outer == 0)], 1)[0][0] - predicted
                for key in chosen
            ]
            assert np.abs(gaps).max(axis=(1, 2)).min() < race.tolerance * y.std()
        looped = total * _looped(race, middle, X, y, count, pairs, fits)
        row = {
            "job": f"{'10-fold search' if job == 'search' else job}, {name}",
            "recipes": str(total),
        }
        return [
            row
            | {
                "xpcv": f"{seconds:,.{2 * (seconds < 100)}f} s",
                "loop": f"{looped:,.{looped < 100:d}f} s",
                "speed-up": looped / seconds,
            }
        ]

    race.figures("grids", f"{job} {name}", compare)


_SPECTRA = ("corn", "gasoline", "sugar", "tecator", "yarn", "NIRsoil")


@cases(tiny=[("24 x 20",)], quick=[], full=[("all",)])
def test_the_standard_grid(race, case):
    rivals = {
        "auto": "auto",
        "raw": None,
        "SNV + derivative": Chain(SNV(), SavitzkyGolay(11, 2, 1)),
    }

    def errors(name):
        X, y = data.real(name) if name in data.real_names() else _spectra(name)
        rng, out = np.random.default_rng(0), []
        samples = xpcv.cross_validate(X, y, 1).groups
        samples = np.arange(len(y)) if samples is None else samples
        for _ in range(1 if race.size == "tiny" else 10):
            new = (rng.permutation(samples.max() + 1) % 4 == 0)[samples]
            models = (xpcv.fit(X[~new], y[~new], preprocess=step) for step in rivals.values())
            out.append([model.predict(X[new]) - y[new] for model in models])
        return [rms(np.concatenate(residuals)) for residuals in zip(*out)]

    def measure():
        names = case if race.size == "tiny" else _SPECTRA
        table = np.array([errors(name) for name in names])
        ratios = table[:, 1:] / table[:, :1]
        rows = zip(
            (*names, "geometric mean"),
            [*(f"{e:.3g}" for e in table[:, 0]), ""],
            [*ratios, np.exp(np.log(ratios).mean(axis=0))],
        )
        return [
            {"data": name, "auto": error}
            | {key: f"{ratio:.2f}" for key, ratio in zip(list(rivals)[1:], over)}
            for name, error, over in rows
        ]

    race.figures("auto grid", "real spectra", measure)
