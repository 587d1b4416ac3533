import os
from pathlib import Path

import numpy as np
import pytest

import xpcv
from xpcv._batch import planner
from xpcv._batch.planner import FORMS

from .libraries import Library

LIGHT = "numpy,strict"


def pytest_addoption(parser):
    parser.addoption(
        "--backends",
        default=None,
        help=f"libraries for the tests that take `on`: {LIGHT} by default, and cupy if it has a "
        "GPU; also torch and jax. One that is named but cannot run is a failure.",
    )
    parser.addoption("--one-case", action="store_true", help="only the last case of each test")


def pytest_collection_modifyitems(config, items):
    if config.getoption("one_case"):
        items[:] = {item.nodeid.partition("[")[0]: item for item in items}.values()


def has_gpu():
    try:
        import cupy
    except ImportError:
        return False
    return cupy.is_available()


def pytest_configure(config):
    config.addinivalue_line("markers", "libraries: runs once for each array library in --backends")
    config.addinivalue_line("markers", "host: about a CPU's own memory, threads or choice of form")
    config.addinivalue_line("markers", "long: takes ten seconds or more on an emulated GPU")
    chosen = config.getoption("backends") or LIGHT + (",cupy" if has_gpu() else "")
    config.libraries = chosen.split(",")


def pytest_generate_tests(metafunc):
    if "on" in metafunc.fixturenames:
        names = [
            pytest.param(name, marks=pytest.mark.libraries) for name in metafunc.config.libraries
        ]
        metafunc.parametrize("on", names, indirect=True)


@pytest.fixture
def on(request):
    """``on(x)`` moves x to the library under test; ``on.back(x)`` checks that it is still there."""
    with Library(request.param) as library:
        yield library


@pytest.fixture
def only_forms(monkeypatch):
    """``only_forms(*forms)`` leaves the planner those."""

    def restrict(*forms):
        monkeypatch.setattr(planner, "FORMS", {form: FORMS[form] for form in forms})

    return restrict


class Reference:
    def __init__(self, folder):
        self.folder = folder

    def data(self, name):
        with np.load(self.folder / "data" / f"{name}.npz") as file:
            return dict(file)

    def expected(self, name):
        with np.load(self.folder / "expected" / f"{name}.npz") as file:
            return dict(file)

    def xy(self, name, expected):
        """The rows and responses of a data set that an expected file was made from."""
        data = self.data(name)
        Y = data["Y"] if "Y" in data else data["y"][:, None]
        rows = expected.get("rows", slice(None))
        return data["X"][rows], Y[rows][:, expected.get("y_columns", [0])].astype(float)


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("XPCV_REFERENCE")
    if not folder:
        pytest.skip("XPCV_REFERENCE does not name the folder of reference data")
    return Reference(Path(folder))


@pytest.fixture(scope="session")
def tecator():
    return xpcv.datasets.load_tecator()
