"""Local models against a plain loop and two R packages, and their rates on new rows."""
# ruff: noqa: F811

import itertools
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import xpcv
from xpcv._batch.local import neighbourhoods
from xpcv.datasets import simulate_library
from xpcv.preprocess import MSC, SNV

from . import plain_local
from .helpers import assert_close, assert_within, peak_bytes
from .rates import covered, rms
from .test_cli_jobs import run, table  # noqa: F401

(X, y), (NEW, NEW_Y) = simulate_library(70, 40), simulate_library(9, 40, rng=1)
FOLDS = np.arange(70) % 3
ONE = {"k": 20, "h": 2, "n_scores": 4}


def path_of(model, rows, count):
    return np.array([model.predict(rows, a) for a in range(count + 1)])


@pytest.mark.parametrize("distance", ["scores", "euclidean", "correlation"])
@pytest.mark.parametrize(("k", "h"), [(20, 1.5), (55, np.inf), (33, None)])
def test_predictions_equal_a_plain_loop(on, distance, k, h):
    options = {"k": k, "h": h, "distance": distance, "n_scores": 4}
    model = xpcv.fit_local(on(X), y, 5, cv=FOLDS, **options)
    expected = plain_local.predict(X, y, NEW, 5, **options)
    for count in (0, 2, 5):
        assert_within(on.back(model.predict(on(NEW), count)), expected[count], 1e-8 * y.std())
    assert_close(on.back(model.predict(on(NEW))), expected[model.n_components])


@pytest.mark.parametrize("looks_up", [True, False])
def test_the_blend_of_counts_with_and_without_a_kernel(on, monkeypatch, looks_up):
    monkeypatch.setattr(neighbourhoods, "is_worth_looking_up", lambda *_: looks_up)
    options = ONE | {"average": (2, 5)}
    model = xpcv.fit_local(on(X), y, 5, cv=FOLDS, **options)
    assert_close(on.back(model.predict(on(NEW))), plain_local.predict(X, y, NEW, 5, **options))


@pytest.mark.parametrize("seed", range(12))
def test_any_options_equal_a_plain_loop(seed):
    rng = np.random.default_rng(seed)
    n, p, count = rng.integers(30, 90), rng.choice([6, 25, 120]), rng.integers(1, 6)
    rows, values = simulate_library(n + 4, p, rng=seed)
    rows = (rows * 10.0 ** rng.integers(-6, 6) + rng.choice([0, 1e-3])).astype(
        rng.choice(["f", "d"])
    )
    weights = rng.integers(0, 4, n) * 0.7 if seed % 2 else None
    options = {
        "k": int(rng.integers(12, 120)),
        "h": [1, 3, np.inf, None][rng.integers(4)],
        "distance": ["scores", "euclidean", "correlation"][seed % 3],
        "n_scores": 3,
    }
    model = xpcv.fit_local(rows[:n], values[:n], count, cv=3, sample_weight=weights, **options)
    exact = rows.astype(float)
    expected = plain_local.predict(
        exact[:n], values[:n], exact[n:], count, weights=weights, **options
    )
    tolerance = 1e-8 if rows.dtype == float else 1e-5
    assert_within(path_of(model, rows[n:], count), expected, tolerance * values.std())
    alone = np.hstack([model.predict(row[None]) for row in rows[n:]])
    assert_close(alone, model.predict(rows[n:]), tolerance)


def msc(training, rows):
    slopes, levels = np.polyfit(training.mean(axis=0), rows.T, 1)
    return (rows - levels[:, None]) / slopes[:, None]


@pytest.mark.parametrize(
    ("options", "treat"),
    [
        ({}, None),
        ({"preprocess": MSC()}, msc),
        ({"scale": True}, lambda training, rows: rows / training.std(axis=0)),
        ({"variables": np.arange(5, 30)}, lambda _, rows: rows[:, 5:30]),
    ],
)
def test_the_choice_and_its_nested_error_equal_plain_loops(options, treat):
    settings = list(itertools.product((2, 4), (15, 30), (1, 4)))

    def held_out(kept):
        """(counts, settings, rows)"""
        return np.stack(
            [
                plain_local.held_out(X[kept], y[kept], FOLDS[kept], 3, treat, n_scores=a, k=k, h=h)
                for a, k, h in settings
            ],
            axis=1,
        )

    def best(kept):
        errors = np.square(held_out(kept) - y[kept]).sum(axis=2)
        return np.unravel_index(errors.argmin(), errors.shape)

    model = xpcv.fit_local(X, y, 3, k=(15, 30), h=(1, 4), n_scores=(2, 4), cv=FOLDS, **options)
    (count, setting), every = best(FOLDS >= 0), held_out(FOLDS >= 0)
    assert (model.n_components, model.n_scores, model.k, model.h) == (count, *settings[setting])
    assert_close(model.to_frame()["rmse"], np.sqrt(np.square(every - y).mean(axis=2)).min(axis=0))
    nested = np.choose(FOLDS, [every[best(fold != FOLDS)] for fold in range(3)])
    assert_close(model.nested_predictions, nested)
    assert model.nested_rmse == pytest.approx(rms(nested - y))
    library, new = (X, NEW) if treat is None else (treat(X, X), treat(X, NEW))
    expected = plain_local.predict(library, y, new, 3, model.k, model.h, n_scores=model.n_scores)
    assert_close(model.predict(NEW), expected[count])


def test_replicates_are_never_each_others_neighbours():
    rng = np.random.default_rng(0)
    samples, noise = rng.normal(size=(40, 30)), rng.normal(size=40)
    rows = np.repeat(samples, 3, axis=0) + 0.01 * rng.normal(size=(120, 30))
    for options in ({}, {"groups": np.arange(120) // 3}, {"cv": np.arange(120) % 4}):
        model = xpcv.fit_local(rows, np.repeat(noise, 3), 3, k=10, h=1, **options)
        assert model.nested_rmse > 0.9 * noise.std()


def test_each_response_has_its_own_rows_and_settings():
    Y = pd.DataFrame({"carbon": y, "clay": X[:, 7] ** 2})
    Y.iloc[::4, 0], Y.iloc[1::5, 1] = np.nan, np.nan
    with pytest.warns(xpcv.DataWarning, match="is missing in"):
        model = xpcv.fit_local(X, Y, 4, cv=FOLDS, missing="skip", **ONE | {"k": (15, 25)})
    for j, name in enumerate(Y):
        known = Y[name].notna().to_numpy()
        alone = xpcv.fit_local(
            X[known], Y[name][known], 4, cv=FOLDS[known], **ONE | {"k": (15, 25)}
        )
        assert (model.k[j], model.n_components[j]) == (alone.k, alone.n_components)
        assert_close(model.predict(NEW)[:, j], alone.predict(NEW))
        assert model.nested_rmse[j] == pytest.approx(alone.nested_rmse)
        assert known[model.neighbours(NEW, name).rows].all()


def test_classes(on):
    codes = np.digitize(y, np.quantile(y, [0.2, 0.6]))
    labels, options = np.array(["a", "b", "c"])[codes], ONE | {"distance": "euclidean"}
    model = xpcv.fit_local(on(X), labels, 3, classify=True, cv=FOLDS, **options)
    costs = 1 / np.bincount(codes)[codes]
    expected = plain_local.predict(X, np.eye(3)[codes], NEW, 3, costs=costs, **options)
    assert_close(on.back(model.decision_function(on(NEW), 3)), expected[3], 1e-8)
    assert (model.predict(on(NEW)) == model.classes[expected[model.n_components].argmax(1)]).all()
    rates = [np.mean(model.nested_predictions[codes == c] != c) for c in range(3)]
    assert model.nested_error_rate == pytest.approx(np.mean(rates))


def test_neighbours_say_who_made_a_prediction():
    frame = pd.DataFrame(X * 50, [f"soil {i}" for i in range(70)])
    model = xpcv.fit_local(frame, y, 2, k=8, h=1, distance="euclidean", cv=3)
    near = model.neighbours(NEW * 50)
    distances = np.linalg.norm(NEW[:, None] - X, axis=2) * 50
    assert (near.ids == frame.index.to_numpy()[distances.argsort(axis=1)[:, :8]]).all()
    assert_close(near.distances, np.sort(distances)[:, :8])
    assert_close(np.average(y[near.rows], 1, near.weights), model.predict(NEW * 50, 0))


@pytest.mark.parametrize("average", [None, (1, 4)])
@pytest.mark.parametrize("distance", ["scores", "euclidean", "correlation"])
def test_neighbours_that_share_one_y(distance, average):
    rows, values = np.r_[X, X + 30 * np.linspace(-1, 1, 40)], np.r_[y, np.full(70, 70.1)]
    options = {"groups": False, "cv": 3, "n_scores": 1, "distance": distance, "average": average}
    model = xpcv.fit_local(rows, values, 4, k=12, **options)
    assert_close(model.predict(rows[-5:] + 1e-3), np.full(5, 70.1), 1e-14)


@pytest.mark.parametrize(
    "rows",
    [np.repeat(X[:14], 5, axis=0), X[:, :2] @ X[:2], np.indices((7, 10)).reshape(2, -1).T * 1.0],
    ids=["copies", "rank two", "lattice"],
)
@pytest.mark.parametrize("k", [1, 3, 13, 500])
def test_ties_lost_rank_and_any_k(rows, k):
    count, options = min(6, rows.shape[1]), {"k": k, "h": 2, "distance": "euclidean"}
    model = xpcv.fit_local(rows, y, count, groups=False, cv=3, **options)
    new = (rows[:6] + rows[-6:]) / 2
    assert_close(
        path_of(model, new, count), plain_local.predict(rows, y, new, count, **options), 1e-8
    )
    assert np.isfinite(list(model.prediction_interval(new))).all()


def test_a_test_set_leaves_out_the_librarys_own_rows():
    model = xpcv.fit_local(X, y, 3, cv=3, **ONE)
    test = model.evaluate(np.r_[X[:5].round(6), NEW], np.r_[y[:5], NEW_Y])
    assert_close(test.rmsep, np.sqrt(np.square(path_of(model, NEW, 3) - NEW_Y).mean(axis=1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k=0"),
        ({"k": []}, "is empty"),
        ({"h": -1}, "h=-1 is out of range"),
        ({"distance": "cosine"}, "'scores', 'euclidean'"),
        ({"average": (3, 9)}, "from 1 to 4"),
        ({"cv": xpcv.Bootstrap(3)}, "a local model"),
        ({"X": np.where(X > 2, np.nan, X), "missing": "skip"}, "whole rows"),
        ({"X": X[:8], "y": y[:8]}, "a library needs 10"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        xpcv.fit_local(**{"X": X, "y": y, "n_components": 4} | options)


def test_the_file_says_that_it_holds_spectra(tmp_path):
    model = xpcv.fit_local(X, np.c_[y, X[:, 3]], 3, cv=3, preprocess=SNV(), **ONE)
    with pytest.warns(xpcv.DataWarning, match="holds the spectra"):
        model.save(tmp_path / "m.xpcv")
    for loaded in (xpcv.load(tmp_path / "m.xpcv"), pickle.loads(pickle.dumps(model))):
        assert repr(loaded) == repr(model)
        assert_close(list(loaded.prediction_interval(NEW)), list(model.prediction_interval(NEW)))


@pytest.mark.parametrize("response", ["fat", "kind --classes", "fat,oil --missing skip"])
def test_the_command_line(run, response):
    frame = table(oil=np.where(np.arange(36) % 7, np.arange(36) ** 0.5, np.nan))
    frame[:30].to_csv("s.csv", index=False)
    frame[27:].to_csv("new.csv", index=False)
    options = "--neighbours 10,20 --h 2,equal --components 3 --predictions p.csv --report r.html"
    fitted, said = run(f"fit s.csv --y {response} --x 900:1010 --local {options} --save m.xpcv")
    assert "holds the spectra" in said and "Quote an" in said
    assert len(pd.read_csv("p.csv")) == 30 and "global" in Path("r.html").read_text("utf-8")
    model, (out, said) = xpcv.load("m.xpcv"), run("predict m.xpcv new.csv --report r.html")
    assert np.array_equal(fitted["k"], model.k)
    expected = model.predict(frame.loc[27:, "900":])
    assert np.ravel(out["predictions"]).tolist() == pytest.approx(expected.ravel().tolist())
    assert "fitted to them: 3 samples" in said


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--neighbours 5", "pass --local too"),
        ("--local --model pcr", "--model does not apply"),
        ("--local --preprocess snv msc", "takes one --preprocess"),
        ("--local --neighbours 0", "--neighbours 0"),
    ],
)
def test_flags_that_do_not_go_together(run, flags, message):
    assert message in run(f"fit s.csv --y fat {flags}")[1]


@pytest.mark.host
def test_memory_stays_in_a_budget_that_holds_no_kernel():
    rows, values = simulate_library(3000, 60)
    options = {"k": 30, "h": 2, "cv": 2, "backend": xpcv.Backend(memory=12_000_000)}
    model = xpcv.fit_local(rows, values, 3, **options)
    assert peak_bytes(lambda: model.predict(rows)) < 12_000_000


@pytest.mark.host
@pytest.mark.parametrize("options", [{"scale": True}, {"preprocess": MSC()}], ids=["scaled", "msc"])
def test_a_fit_on_threads_keeps_nothing_of_the_folds_that_it_has_finished(options):
    rows, values = simulate_library(1800, 20)
    backend = xpcv.Backend(memory=8_000_000, threads=4)
    peak = peak_bytes(
        lambda: xpcv.fit_local(rows, values, 5, k=20, h=2, cv=2, backend=backend, **options)
    )
    assert peak < backend.memory + rows.nbytes  # The model has its own copy.


@pytest.mark.long
def test_the_rates_of_errors_intervals_and_flags():
    rates = []
    for seed in range(6):
        rows, values = simulate_library(1000, 40, rng=seed)
        values = values + (seed % 2) * 0.1 * values * np.random.default_rng(seed).normal(size=1000)
        model = xpcv.fit_local(rows[:300], values[:300], 10, k=(30, 60), h=2, n_scores=4, cv=5)
        interval = model.prediction_interval(rows[300:])
        error = rms(interval.prediction - values[300:])
        band = 0.2 * np.exp(-(((np.arange(40) - 33) / 1.5) ** 2))
        flagged = [model.outside(odd).mean() for odd in (rows[300:] + band, 2.5 * rows[300:])]
        rates.append(
            [
                covered(interval, values[300:]).mean(),
                model.nested_rmse / error,
                interval.outside.mean(),
                *flagged,
            ]
        )
        assert model.beats_global
    coverage, quoted, ordinary, banded, far = np.mean(rates, axis=0)
    assert 0.92 <= coverage <= 0.98 and 0.95 < quoted < 1.15
    assert ordinary < 0.03 and min(banded, far) > 0.9


def test_it_says_when_one_model_is_as_good():
    model = xpcv.fit_local(X, X[:, 5] + 0.1 * np.sin(np.arange(70) ** 2), 5, **ONE)
    assert not model.beats_global and "as good" in repr(model)


@pytest.fixture(scope="module")
def soil(reference):
    def load(name):
        with np.load(reference.folder / "libraries" / f"{name}.npz") as file:
            return dict(file)

    return {name: part.astype(float) for name, part in load("nirsoil_inputs").items()}, load


@pytest.mark.long
def test_equal_to_rchemo_and_resemble(soil):
    data, load = soil
    library, new, tolerance = (
        (data["X_train"], data["y_train"]),
        data["X_test"],
        1e-8 * data["y_train"].std(),
    )
    rchemo = load("rchemo_lwplsr")
    for name, options in (("mahal", {"h": 2}), ("eucl", {"h": np.inf, "distance": "euclidean"})):
        model = xpcv.fit_local(*library, 15, k=100, cv=2, **options)
        assert_within(path_of(model, new, 15), rchemo[f"{name}_pred"], tolerance)
        near = model.neighbours(new)
        assert (near.rows == rchemo[f"{name}_neighbours"]).all()
        assert_close(near.distances, rchemo[f"{name}_distances"])
        assert_close(near.weights, rchemo[f"{name}_weights"])
    for k, expected in zip((50, 100, 150), load("resemble_mbl")["pls_pred"]):
        options = {"h": None, "distance": "correlation", "average": (3, 15), "cv": 2}
        assert_within(
            xpcv.fit_local(*library, 15, k=k, **options).predict(new), expected, tolerance
        )


@pytest.mark.long
def test_the_default_beats_the_best_global_model_on_soil_carbon(soil):
    X, y, new, new_y = (soil[0][name] for name in ("X_train", "y_train", "X_test", "y_test"))
    best_global = xpcv.fit(X, y, 30).evaluate(new, new_y, new_only=False).rmsep.min()
    assert rms(xpcv.fit_local(X, y).predict(new) - new_y) < 0.8 * best_global
