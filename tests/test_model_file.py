"""``python -m tests.test_model_file`` pins the files of a new format version. Never rewrite one."""

import dataclasses
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import xpcv
from xpcv._model_file import archive
from xpcv.preprocess import MSC, SNV, Chain, SavitzkyGolay

from .helpers import assert_close, regression
from .plain_gaps import with_gaps
from .test_stored import EVERY_STEP

FOLDER = Path(__file__).parent / "stored"
X, Y = regression(18, 24, 2)
X = X + X[:, :3] @ np.random.default_rng(0).normal(size=(3, 24)) + np.arange(24)
FRAME = pd.DataFrame(
    X, pd.date_range("2020", periods=18), pd.Index(np.arange(24) * 2.5 + 900, name="nm")
)
KINDS, GAPPY = np.array(["a", "ü", "c"], object)[np.arange(18) % 3], with_gaps(X)
CUBE = xarray.DataArray(
    X.reshape(18, 6, 4), {"em": range(6), "ex": list("abcd")}, ("row", "em", "ex")
)
STEPS = Chain(SavitzkyGolay(5, 2, 1), MSC(), SNV())
CASES = {
    "no components": lambda: (xpcv.fit(X, Y[:, 0], 0, missing="skip"), GAPPY),
    "float32": lambda: (xpcv.fit(X.astype("f"), Y, 2, model="pls1", variables=[1, 4, 6]), X),
    "npls": lambda: (xpcv.fit(CUBE, Y, 2, model="npls"), CUBE[:, ::-1]),
    "pca": lambda: (xpcv.fit(X, None, 2, model="pca"), X),
    "separate": lambda: (xpcv.fit(X, Y, [1, 3], model="pls1"), X),
    "outliers": lambda: (
        xpcv.fit(X, Y[:, 0] + 1e3 * (np.arange(18) == 2), 2, missing="skip"),
        GAPPY,
    ),
    "centroid": lambda: (xpcv.fit_classifier(X, KINDS, 2, decision="centroid"), X),
    "classifier": lambda: (
        xpcv.fit_classifier(GAPPY, KINDS == "a", 2, model="opls", missing="skip"),
        GAPPY,
    ),
    "adjusted": lambda: (
        xpcv.fit(X, Y[:, 0], 2).transferred(1.1 * X[:6], X[:6], "pds").corrected(X[6:], Y[6:, 0]),
        X,
    ),
    "steps": lambda: (xpcv.fit(X**2, Y[:, 0], 2, preprocess=EVERY_STEP), X**2),
    "regression": lambda: (
        xpcv.fit(FRAME, pd.Series(Y[:, 0], FRAME.index, name="fat"), 3, preprocess=STEPS),
        FRAME.iloc[:, ::-1],
    ),
}
PINNED = {
    name: CASES[name]
    for name in ("classifier", "regression", "separate", "outliers", "adjusted", "steps")
} | {"local": lambda: (xpcv.fit_local(X, Y, 2, k=(8, 12), h=2, n_scores=3), X + 0.1)}


def answers(model, rows):
    if isinstance(model, xpcv.LocalModel):
        interval = model.prediction_interval(rows)
        return {"low": interval.low, "high": interval.high, "ratio": interval.residual_ratio}
    found = {
        "q": model.distances(rows).q,
        "limit": model.distances(rows).h_limit,
        "t": model.transform(rows),
    }
    if isinstance(model, xpcv.Classifier):
        return found | {"values": model.decision_function(rows), "vip": model.vip()}
    found["grades"] = model.outliers().x_distance
    if model.model == "pca":
        return found | {"imputed": model.impute(GAPPY)}
    interval = model.prediction_interval(rows)
    if model._calibration.screening is not None:  # Format 1 has none.
        found |= {"outside": 1.0 * interval.outside, "held out": model.held_out_scores}
    return found | {"low": interval.low, "vip": model.vip()}


@pytest.mark.parametrize("name", CASES)
def test_a_model_comes_back_whole(tmp_path, name):
    model, rows = CASES[name]()
    model.save(tmp_path / "m.xpcv")
    loaded = xpcv.load(str(tmp_path / "m.xpcv"))
    assert repr(loaded) == repr(model)
    expected = answers(model, rows)
    for key, values in answers(pickle.loads(pickle.dumps(loaded)), rows).items():
        np.testing.assert_allclose(values, expected[key], 1e-9, 1e-12, strict=True)
    for field in dataclasses.fields(model):
        if not field.name.startswith("_") and field.name != "models":
            np.testing.assert_equal(getattr(loaded, field.name), getattr(model, field.name))
    loaded.save(tmp_path / "again.xpcv")
    assert (tmp_path / "again.xpcv").read_bytes() == (tmp_path / "m.xpcv").read_bytes()
    with zipfile.ZipFile(tmp_path / "m.xpcv") as file:
        arrays = [np.load(file.open(own)) for own in file.namelist() if own != "model.json"]
    centred = X - X.mean(axis=0)
    for own in (
        own.reshape(-1, 24) for own in arrays if own.shape[-1:] == (24,) and own.dtype == float
    ):
        assert not any(np.allclose(row, rows[0], atol=0.1) for row in own for rows in (X, centred))


def test_a_model_of_any_library_loads_as_numpy(on, tmp_path):
    model = xpcv.fit(on(X), Y, 2, preprocess=MSC())
    model.save(tmp_path / "m")
    loaded = xpcv.load(tmp_path / "m")
    assert type(loaded.scores) is np.ndarray
    assert_close(on.back(loaded.predict(on(X))), on.back(model.predict(on(X))))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.xpcv")), ids=lambda path: path.name)
def test_pinned_files_give_their_answers(path):
    with np.load(path.with_suffix(".npz")) as file:
        expected = dict(file)
    for key, values in answers(xpcv.load(path), expected.pop("rows")).items():
        assert_close(values, expected[key])


def test_this_format_is_pinned():
    assert all((FOLDER / f"format-{archive.VERSION}-{name}.xpcv").exists() for name in PINNED)


@pytest.mark.host
def test_loading_needs_no_other_library_and_no_pickle():
    code = (
        "import sys, pickle, numpy; pickle.load = pickle.loads = None; import xpcv; "
        f"model = xpcv.load({str(FOLDER / 'format-1-regression.xpcv')!r}); "
        "print(model.predict([numpy.arange(24.0) ** 2]).shape, "
        "*{'pandas', 'sklearn', 'torch', 'jax', 'cupy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "(1,)"


class OwnStep(SNV):
    pass


@pytest.mark.parametrize("step", [np.sqrt, Chain(SNV(), lambda x: x), OwnStep()])
def test_code_is_not_saved(tmp_path, step):
    with pytest.raises(TypeError, match="which is code"):
        xpcv.fit(X**2, Y, 2, preprocess=step).save(tmp_path / "m")
    assert not os.listdir(tmp_path)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    xpcv.fit(X, Y, 1).save(tmp_path / "m")
    old = (tmp_path / "m").read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space left"):
        xpcv.fit(X, Y, 2).save(tmp_path / "m")
    assert (os.listdir(tmp_path), (tmp_path / "m").read_bytes()) == (["m"], old)


def npy(array):
    out = io.BytesIO()
    np.save(out, array)
    return out.getvalue()


def edited(**changes):
    return lambda text: json.dumps(json.loads(text) | changes)


WEIGHTS = "calibration/latent/weights.npy"


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [
        ("model.json", edited(version=3), "format version 3, and is from a newer xpcv"),
        ("model.json", edited(format="other"), "not a model file"),
        ("model.json", edited(model={"type": "os.system"}), "unknown type 'os.system'"),
        ("model.json", edited(model={"type": "snv"}), "holds no model"),
        ("model.json", lambda text: b"[" * 100_000, "damaged"),
        (
            "model.json",
            lambda text: text.replace(b'"n_components": 3', b'"n_components": 4'),
            "does not fit",
        ),
        ("model.json", lambda text: None, "no model.json"),
        (WEIGHTS, lambda data: None, "is missing"),
        (WEIGHTS, lambda data: npy(np.array([print], object)), "does not hold the numbers"),
        (
            WEIGHTS,
            lambda data: data.replace(b"(1, 3, 24), }" + b" " * 9, b"(1, 3, 24000000000), }"),
            "does not hold",
        ),
        (WEIGHTS, lambda data: npy(np.zeros((1, 3, 23))), "weights does not fit"),
        (WEIGHTS, lambda data: npy(np.full((1, 3, 24), np.nan)), "weights does not fit"),
        (WEIGHTS, lambda data: bytes(20_000_000), "over the limit"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, member, change, message):
    with (
        zipfile.ZipFile(FOLDER / "format-1-regression.xpcv") as old,
        zipfile.ZipFile(tmp_path / "m", "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            if (data := change(old.read(name)) if name == member else old.read(name)) is not None:
                new.writestr(name, data)
    with pytest.raises(ValueError, match=message):
        xpcv.load(tmp_path / "m")


@pytest.mark.host
def test_any_damage_is_refused_or_harmless(tmp_path):
    path, rng = FOLDER / "format-1-regression.xpcv", np.random.default_rng(0)
    whole, expected, refused = path.read_bytes(), xpcv.load(path).predict(X), 0
    for at in rng.integers(len(whole), size=150):
        damaged = whole[:at] + bytes([whole[at] ^ 16]) + (whole[at + 1 :] if at % 5 else b"")
        (tmp_path / "m").write_bytes(damaged)
        try:
            assert (xpcv.load(tmp_path / "m").predict(X) == expected).all()
        except ValueError as error:
            refused += str(tmp_path) in str(error)
    assert refused > 100


def test_an_oversized_file_is_refused_unread(tmp_path):
    with open(tmp_path / "m", "wb") as file:
        file.truncate(archive.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 2,000 MB"):
        xpcv.load(tmp_path / "m")


if __name__ == "__main__":
    for name, case in PINNED.items():
        (model, rows), path = case(), FOLDER / f"format-{archive.VERSION}-{name}.xpcv"
        assert not path.exists()
        rows = FRAME.to_numpy() if name == "regression" else rows
        model.save(path)
        np.savez(path.with_suffix(".npz"), rows=rows, **answers(model, rows))
