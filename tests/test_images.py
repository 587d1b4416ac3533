"""A model's methods on images."""

import dask.array
import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure

import xpcv
from xpcv.datasets import simulate_library
from xpcv.preprocess import SNV

from .helpers import assert_close, peak_bytes

X, y = simulate_library(50, 12)
PIXELS = simulate_library(35, 12, rng=1)[0]
IS_EMPTY = np.isin(np.arange(35), [0, 9, 10, 34])
CUBE = PIXELS.copy()
CUBE[0], CUBE[9, 3], CUBE[10], CUBE[34] = np.nan, np.nan, 0, -9999
CUBE = CUBE.reshape(7, 5, 12)
MODELS = {
    "pls": lambda: xpcv.fit(X, y, 3),
    "several": lambda: xpcv.fit(X, np.c_[y, X[:, 0]], [2, 3], model="pls1", preprocess=SNV()),
    "local": lambda: xpcv.fit_local(X, y, 3, k=20, h=2, cv=3),
    "cv+": lambda: xpcv.cv_plus(X, y, 3),
}


def assert_map(image, of_rows):
    assert image.shape == (7, 5, *of_rows.shape[1:])
    pixels = image.reshape(of_rows.shape)
    assert np.isnan(pixels[IS_EMPTY]).all()
    assert_close(pixels[~IS_EMPTY], of_rows[~IS_EMPTY])


@pytest.mark.parametrize("name", MODELS)
def test_maps_equal_the_rows_answers(on, name):
    model = MODELS[name]()
    interval, expected = model.prediction_interval(on(CUBE)), model.prediction_interval(PIXELS)
    plain = model.model if name == "cv+" else model
    assert_map(on.back(plain.predict(on(CUBE))), plain.predict(PIXELS))
    assert_map(on.back(interval.low), expected.low)
    assert (on.back(interval.outside).ravel() == (expected.outside | IS_EMPTY)).all()
    assert len(interval.to_frame()) == 35 and interval.plot(ax=Figure().subplots()).images


def test_scores_and_distances():
    model = xpcv.fit(X, None, 2, model="pca")
    assert_map(model.transform(CUBE), model.transform(PIXELS))
    assert_map(model.distances(CUBE).q[2], model.distances(PIXELS).q[2])
    assert model.distances(CUBE).plot(ax=Figure().subplots()).images


@pytest.mark.parametrize(
    "fit", [xpcv.fit_classifier, lambda *data: xpcv.fit_local(*data, classify=True, cv=3)]
)
def test_empty_pixels_have_no_class(fit):
    model = fit(X, np.where(y > 3.3, "clay", "sand"), 3)
    labels = model.predict(CUBE).ravel()
    assert (labels.mask == IS_EMPTY).all() and (labels == model.predict(PIXELS)).all()


def test_labelled_bands_are_matched():
    bands = {"nm": 900 + np.arange(12)}
    model = xpcv.fit(xarray.DataArray(X, bands, ("row", "nm")), y, 3)
    image = xarray.DataArray(CUBE, bands, ("y", "x", "nm"))
    assert_map(model.predict(image[..., ::-1]), model.predict(PIXELS))


@pytest.mark.host
def test_a_cube_on_disk_is_read_in_blocks(tmp_path):
    model = xpcv.fit(np.tile(X, 10), y, 3, backend=xpcv.Backend(memory=2_000_000))
    np.save(tmp_path / "cube.npy", np.tile(CUBE, (30, 10, 10)))
    cube, expected = np.load(tmp_path / "cube.npy", mmap_mode="r"), model.predict(np.tile(CUBE, 10))
    assert peak_bytes(lambda: model.predict(cube)) < 2_000_000 < cube.nbytes / 4
    for image in (cube, dask.array.from_array(cube, (50, -1, -1))):
        np.testing.assert_allclose(model.predict(image), np.tile(expected, (30, 10)), 1e-12)


def test_an_image_with_nothing_in_it():
    with pytest.raises(ValueError, match="no pixel that the model can take"):
        MODELS["pls"]().predict(0 * CUBE)
