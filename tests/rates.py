"""Trials of the default figures against the truth, which is known from many new rows.

Each takes a seed and gives numbers by name. Their means over seeds are the rates that the tests
bound and the manual lists.
"""

import contextlib
import io
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

import xpcv
from xpcv._faces.cli import main

from .helpers import smooth


def means(trial, runs, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xpcv.XpcvWarning)
        found = [trial(np.random.default_rng(seed), *arguments) for seed in range(runs)]
    return {name: float(np.nanmean([np.mean(own[name]) for own in found])) for name in found[0]}


def population(rng, n, signal=0.9, new=1500):
    """Five factors in much noise: calibration X and y, and new ones."""
    T = rng.normal(size=(n + new, 5))
    X = T * [1, 0.7, 0.5, 0.3, 0.2] @ rng.normal(size=(5, 60)) + 0.7 * rng.normal(
        size=(n + new, 60)
    )
    y = signal * T.sum(axis=1) + rng.normal(size=n + new)
    return X[:n], y[:n], X[n:], y[n:]


def precise(rng, n, fanning=0.0, new=300):
    """Three factors in little noise, whose error may grow with y."""
    T = rng.normal(size=(n + new, 3))
    X = T @ rng.normal(size=(3, 40)) + 0.2 * rng.normal(size=(n + new, 40))
    y = T.sum(axis=1) + 0.2 * rng.normal(size=n + new) * np.exp(fanning * T.sum(axis=1))
    return X[:n], y[:n], X[n:], y[n:]


def real_split(X, y, n):
    once = np.unique(X, axis=0, return_index=True)[1]

    def draw(rng):
        train, test = np.split(rng.permutation(once), [n])
        return X[train], y[train], X[test], y[test]

    return draw


def fitted_by_command(X, y, *flags):
    """The JSON of ``xpcv fit``, and the model that it saves."""
    with tempfile.TemporaryDirectory() as folder:
        table, model, out = Path(folder, "t.npz"), Path(folder, "m.xpcv"), io.StringIO()
        np.savez(table, X=X, Y=y)
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(io.StringIO()):
            assert main(["fit", str(table), "--json", "--save", str(model), *flags]) == 0
        return json.loads(out.getvalue()), xpcv.load(model)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def covered(interval, y):
    return (interval.low <= y) & (y <= interval.high)


def replicates(rng, clue):
    """Twenty samples of noise, each scanned thrice. The RMSECV over the sd of y should be 1."""
    of = np.repeat(np.arange(20), 3)
    X, y = rng.normal(size=(20, 100))[of], rng.normal(size=20)[of]
    X = X + 0.1 * rng.normal(size=X.shape) * (clue != "copies")
    y = y + 0.05 * rng.normal(size=60) * (clue != "references")
    ids = {"ids": [f"S{i}" for i in of], "stems": [f"S{i}_{j % 3 + 1}" for j, i in enumerate(of)]}
    X = pd.DataFrame(X, ids.get(clue))
    results = {"default": xpcv.cross_validate(X, y), "off": xpcv.cross_validate(X, y, groups=False)}
    return {name: own.rmse[own.select()] / y.std() for name, own in results.items()}


def quoted_rmse(rng, n, signal):
    X, y, new, new_y = population(rng, n, signal)
    found, model = fitted_by_command(X, y)
    truth, (low, high) = rms(model.predict(new) - new_y), found["nested_rmse_interval"]
    chooser = found["rmse"][found["n_components"]]
    return {"truth": truth, "quoted": found["nested_rmse"], "chooser": chooser} | {
        "covers": low <= truth <= high
    }


def quoted_classes(rng, n, signal, share):
    X, y, new, new_y = population(rng, n, signal)
    edge = np.quantile(y, 1 - share)
    found, model = fitted_by_command(X, 1 * (y > edge), "--classes")
    truth = 1 - balanced_accuracy_score(new_y > edge, model.predict(new) == model.classes[1])
    area = roc_auc_score(new_y > edge, np.diff(model.decision_function(new))[:, 0])
    (low, high), (least, most) = (
        found["nested_balanced_error_interval"],
        found["nested_auc_interval"],
    )
    return {
        "bias": found["nested_balanced_error_rate"] - truth,
        "chooser": found["balanced_error_rate"][found["n_components"]] - truth,
        "covers": low <= truth <= high,
        "AUC bias": found["nested_auc"] - area,
        "AUC covers": least <= area <= most,
    }


def default_count(rng):
    """The RMSEP with no count given, over that of the best count in hindsight."""
    X, y, new, new_y = population(rng, 60)
    errors = xpcv.fit(X, y, 20).evaluate(new, new_y).rmsep
    found = rms(xpcv.fit(X, y).predict(new) - new_y)
    return {"default": found / errors.min(), "twenty": errors[20] / errors.min()}


def selected(rng, selector):
    X = rng.normal(size=(350, 100))
    y = X[:, :5].sum(axis=1) * 0.67 + rng.normal(size=350)
    model = xpcv.select_variables(X[:50], y[:50], selector, 5).model
    return {"covers": covered(model.prediction_interval(X[50:]), y[50:])}


def rare_class(rng):
    """Of nine to one, with the count chosen: the share of the rare class that is found."""
    labels = np.tile(np.arange(10) == 0, 110)
    X = rng.normal(size=(1100, 50)) + rng.normal(size=(1100, 3)) @ rng.normal(size=(3, 50))
    X[labels, :10] += 1
    found = xpcv.fit_classifier(X[:100], labels[:100]).evaluate(X[100:], labels[100:])
    return {"found": found.sensitivity[1], "balanced error": found.balanced_error_rate}


def band(rng, X, length):
    """A peak of that length, somewhere."""
    peak = np.exp(-(((np.linspace(0, 1, X.shape[1]) - rng.uniform(0.1, 0.9)) * 35) ** 2))
    return peak * length / np.linalg.norm(peak)


def clean_set(rng, n, fanning=0.0, count=None):
    X, y, new, _ = precise(rng, n, fanning)
    model = xpcv.fit(X, y, count)
    grade, outside = model.outliers().grade, model.prediction_interval(new).outside
    return {"alarm": (grade == "outlier").any(), "extreme": grade == "extreme", "outside": outside}


def wrong_references(rng, n, count, fanning=0.0):
    """So many are off by 8 RMSECVs."""
    X, y, _, _ = precise(rng, n, fanning, new=0)
    error, wrong = rms(xpcv.fit(X, y).outliers().residual), np.arange(n) < count
    typos = wrong * 8 * error * rng.choice([-1, 1], n)
    named = xpcv.fit(X, y + typos).outliers().grade == "outlier"
    return {"found": named[wrong], "sound rows named": named[~wrong]}


def spoilt_set(rng, draw, count=None):
    """A tenth of the references are wrong by 8 RMSECVs; or one spectrum is off by 10 usual
    residuals; or by 100, and new rows drift by 5."""
    X, y, new = draw(rng)
    sound = xpcv.fit(X, y, count)
    error, length = rms(sound.outliers().residual), np.median(sound.distances(new).q[-1]) ** 0.5
    wrong, first = np.arange(len(y)) < len(y) // 10, (np.arange(len(y)) == 0)[:, None]
    typos = xpcv.fit(X, y + wrong * 8 * error * rng.choice([-1, 1], len(y)), count).outliers()
    spoilt, ruined = (xpcv.fit(X + first * band(rng, X, k * length), y, count) for k in (10, 100))
    return {
        "references": (typos.grade == "outlier")[wrong],
        "spectrum": spoilt.outliers().grade[0] == "outlier",
        "drift": ruined.prediction_interval(new + band(rng, X, 5 * length)).outside,
    }


def permuted(rng, design, effect):
    sizes = {"paired": [2] * 12, "uneven": [2, 3, 4] * 5}.get(design, [3] * 14)
    blocks, n = np.repeat(np.arange(len(sizes)), sizes), sum(sizes)
    y = rng.normal(size=len(sizes))[blocks] + rng.normal(size=n) * (design == "uneven")
    y = np.arange(n) % 2 if design == "paired" else y
    X = rng.normal(size=(len(sizes), 50))[blocks] + 0.3 * rng.normal(size=(n, 50))
    options = {"cv": blocks, "groups": False} if design == "folds" else {"groups": blocks}
    options |= {"n_permutations": 39, "classify": design == "paired", "rng": rng}
    return {
        "rejects": xpcv.permutation_test(X + effect * y[:, None], y, 3, **options).pvalue <= 0.05
    }


def compared(rng, design, ratio=1.0):
    """Two instruments; the second has ``ratio`` times the signal."""
    of = np.repeat(np.arange(30), 3) if design == "triplicates" else np.arange(60)
    ys = [of % 2 if design == "classes" else rng.normal(size=60)[of]] * 2
    ys[1] = rng.normal(size=60) if design == "unshared" else ys[0]
    strength, options = 0.15 if design == "classes" else 0.4, {"classify": design == "classes"}
    first, second = (
        xpcv.repeated_double_cv(
            k * strength * y[:, None] + rng.normal(size=(60, 30))[of], y, 4, repeats=10, **options
        )
        for y, k in zip(ys, (1, ratio))
    )
    return {"rejects": first.compare(second, independent=design == "unshared").pvalue < 0.05}


def plotted_scores(rng, model, count, effect, p=300):
    """The AUC of the first axis of the score plot."""
    labels = np.arange(40) % 2
    X = rng.normal(size=(40, p)) + effect * np.eye(p)[labels]
    fitted = xpcv.fit_classifier(X, labels, count, model=model)
    sign = np.sign(fitted.scores[:, 0] @ (labels - 0.5))
    axes = {"held out": fitted.held_out_scores, "fitted": fitted.scores}
    return {name: roc_auc_score(labels, sign * own[:, 0]) for name, own in axes.items()}


def by_level(rng, draw, count):
    X, y, new, new_y = draw(rng)
    interval = xpcv.fit(X, y, count).prediction_interval(new)
    inside, ends = covered(interval, new_y), np.quantile(interval.prediction, [0.2, 0.8])
    bottom, top = interval.prediction <= ends[0], interval.prediction >= ends[1]
    return {"all": inside, "bottom fifth": inside[bottom], "top fifth": inside[top]}


def with_gaps(rng, draw, count, share):
    X, y, new, new_y = draw(rng)
    new = np.where(np.arange(X.shape[1]) < share * X.shape[1], np.nan, new)
    interval = xpcv.fit(X, y, count, missing="skip").prediction_interval(new)
    inside = covered(interval, new_y)
    return {"covers": inside, "or flags": inside | interval.outside, "flags": interval.outside}


def few_groups(rng, count, shift):
    """Groups differ in y by ``shift`` times the noise, and each new row is of a new group."""
    (X, y, new, new_y), groups = precise(rng, 60), np.arange(60) % count
    y = y + 0.2 * shift * rng.normal(size=count)[groups]
    interval = xpcv.fit(X, y, 3, groups=groups).prediction_interval(new)
    error = xpcv.cross_validate(X, y, 3, groups=groups).rmse[3]
    return {
        "covers": covered(interval, new_y + 0.2 * shift * rng.normal(size=len(new))),
        "half-width": np.median(interval.high - interval.low) / 2 / error,
    }


def second_instrument(X, rng):
    """With a tilted baseline, a gain, and a slight shift of the axis."""
    axis = np.linspace(0, 1, X.shape[1])
    shifted = X + 0.002 * np.gradient(X, axis=1) + 2e-4 * rng.normal(size=X.shape)
    return 1.01 * shifted + 0.1 * np.polyval(rng.normal(size=6), 2 * axis - 1)


def checked(rng, design):
    """Whether a sound check fails, and whether one on another instrument does."""
    n, m = (100, 200) if design == "many new" else (60, 20)
    X, y = smooth(n + m, 40, 1e-3, rng.integers(1000))
    y = y + 0.005 * (
        rng.standard_t(3, n + m) if design == "heavy tails" else rng.normal(size=n + m)
    )
    model, new = (
        xpcv.fit(X[:n], y[:n]),
        np.repeat(np.arange(n, n + m), 1 + 2 * (design == "triplicates")),
    )
    rows = X[new] + 1e-4 * rng.normal(size=X[new].shape)
    return [
        not model.evaluate(part, y[new]).passed for part in (rows, second_instrument(rows, rng))
    ]


def moved(rng, master, second, y, how, step=None):
    """RMSEP before and after an adjustment by ten standards; and then its coverage, the shares of
    ordinary and of spoilt rows that it flags, and whether a check fails."""
    old, new = np.split(rng.permutation(len(y)), [60])
    count = xpcv.cross_validate(master[old], y[old], 15, preprocess=step).select("min")
    model = xpcv.fit(master[old], y[old], count, preprocess=step)
    standards = old[xpcv.kennard_stone(master[old], 10)]
    if how in ("bias", "slope"):
        adjusted = model.corrected(second[standards], y[standards], how == "slope")
    else:
        adjusted = model.transferred(second[standards], master[standards], how)
    rows, axis = second[new], np.linspace(0, 1, master.shape[1])
    interval = adjusted.prediction_interval(rows)
    spoilt = rows + (0.01 if step else 0.05) * np.exp(-0.5 * ((axis - 0.39) / 0.015) ** 2)
    return (
        rms(model.predict(rows) - y[new]),
        rms(interval.prediction - y[new]),
        covered(interval, y[new]).mean(),
        interval.outside.mean(),
        adjusted.prediction_interval(spoilt).outside.mean(),
        not adjusted.evaluate(rows, y[new]).passed,
    )
