"""Every example in the manual runs, and every link in it leads somewhere."""

import doctest
import importlib.util
import inspect
import re
import shlex
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from matplotlib import pyplot

import xpcv
from xpcv._faces.cli import main

from .conftest import has_gpu
from .examples import labelled_tecator

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
matplotlib.use("Agg")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def can_run(code):
    if "dask_cuda" in code:
        return has_gpu() and importlib.util.find_spec("dask_cuda")
    return "import cupy" not in code or has_gpu()


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.long
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)
    names = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        compiled = compile(code, page.name, "exec")
        if can_run(code):
            exec(compiled, names)
    pyplot.close("all")
    assert "xpcv" in names


@pytest.mark.long
def test_shell_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.concat(labelled_tecator()[::-1], axis=1).to_csv("spectra.csv")
    X, Y = labelled_tecator()
    X[:5].to_csv("monday.csv")
    pd.concat([Y, 0.99 * X], axis=1)[:40].rename("new {}".format).to_csv("season.csv")
    (1.02 * X[:10]).to_csv("second.csv")
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    commands = re.findall(
        r"(?:^|`)xpcv ((?:fit|predict|adjust(?= )|pick|permute|cv|rdcv|pv-set|pca|demo)\b[^`\n]*)",
        text,
        re.MULTILINE,
    )
    assert len(commands) > 5
    for command in commands:
        assert main(shlex.split(command)) == 0, command


@pytest.mark.parametrize("function", [xpcv.cross_validate, xpcv.fit, xpcv.select_variables])
def test_docstring_examples(function):
    [example] = doctest.DocTestFinder().find(inspect.unwrap(function))
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
