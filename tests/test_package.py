"""The public names, the layers, and the shipped data."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import xpcv

PACKAGE = Path(xpcv.__file__).parent
LAYERS = ["_ground", "_inputs", "_table", "_splitting", "_preprocess", "_engine", "_batch"]
LAYERS += ["_model_file", "_data", "_methods", "_faces"]


def imports(path):
    """(absolute module, whether it is imported at the top of the file)."""
    tree = ast.parse(path.read_text())
    package = ["xpcv", *path.relative_to(PACKAGE).parts[:-1]]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((alias.name, node in tree.body) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            yield ".".join([*base, node.module or ""]), node in tree.body


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        for module, at_top in imports(path):
            parts = module.split(".")
            if parts[0] == "xpcv" and parts[1] in LAYERS[LAYERS.index(layer) + 1 :]:
                assert module in ("xpcv._faces.plots", "xpcv._faces.pages.results"), path
                assert not at_top, path
            assert layer != "_engine" or parts[0] not in ("numpy", "scipy"), path
            assert parts[0] not in ("cupy", "torch", "jax"), path


def test_plots_know_nothing_of_the_methods():
    """A result imports them to draw itself, so that would close a circle."""
    for path in (PACKAGE / "_faces" / "plots").glob("*.py"):
        assert not any(module.startswith("xpcv._methods") for module, _ in imports(path)), path


def test_no_algorithm_asks_whether_it_is_on_a_gpu():
    asking = {path.parent.name for path in PACKAGE.rglob("*.py") if "on_gpu" in path.read_text()}
    assert asking == {"_ground", "_faces"}  # The estimators do, for scikit-learn's own checks.


def test_importing_xpcv_loads_nothing_heavy():
    code = "import sys; from xpcv import *; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {
        "scipy",
        "pandas",
        "matplotlib",
        "sklearn",
        "tqdm",
        "dask",
        "torch",
        "jax",
        "cupy",
    }


@pytest.mark.parametrize(
    "module",
    [xpcv, xpcv.datasets, xpcv.preprocess, xpcv.selectors, xpcv.sklearn],
    ids=lambda m: m.__name__,
)
def test_public_names_are_listed_and_documented(module):
    public = {name for name in dir(module) if not name.startswith("_")} - {"sklearn"}
    assert public == set(module.__all__) - {"__version__"}
    assert all(inspect.getdoc(getattr(module, name)) for name in public)


def test_tecator(tecator):
    assert (tecator.X.shape, tecator.Y.shape, tecator.train.sum()) == ((215, 100), (215, 3), 172)
    assert (tecator.y == tecator.Y[:, tecator.names.index("fat")]).all()
    assert len(set(tecator.groups)) == len(np.unique(tecator.X, axis=0)) == 215 - 22
    assert all(np.ptp(tecator.X[tecator.groups == g], axis=0).max() == 0 for g in tecator.groups)
    assert tecator.permission.endswith("as long as this permission note is attached.")


def test_tecator_equals_the_reference(tecator, reference):
    expected = reference.data("tecator")
    assert (expected["X"] == tecator.X).all()
    assert (expected["Y"] == tecator.Y).all()
