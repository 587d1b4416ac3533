"""The benchmark runner's options and fixtures. ``nox -s bench -- --help`` lists the options."""

import functools
import importlib.metadata
import json
import os
import platform
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from pytest_benchmark.plugin import get_cpu_info
from threadpoolctl import threadpool_info

import xpcv
from xpcv._ground.backend import cpu_count, open_place

from . import timing

SUITES = (
    "goals",
    "methods",
    "selection",
    "local",
    "grids",
    "release",
    "reader",
    "scale",
    "liland",
    "auto",
    "papers",
    "coverage",
    "defaults",
    "life",
    "scaling",
    "gpu",
)
SECONDS = {"tiny": 0.002, "quick": 0.25, "full": 1.5}
TURNS = {"tiny": 1, "quick": 0, "full": 6}
# Six turns leave a ratio unsure by about 15%. Table 1 counts wins, so its near ties take more.
_NEAR_TIE, _TIMES_AS_MANY_TURNS = 1.3, 5
SUITES_IN_TURNS = ("goals", "liland", "auto")  # Their calls can be made again at the end.
_CLOSE = 1.7  # A contender within this factor of the best may have lost to noise.
VERSIONS = ("numpy", "scipy", "ikpls", "scikit-learn", "prcv", "tensorly", "fastpls")


def pytest_addoption(parser):
    add = parser.getgroup("xpcv").addoption
    add("--backend", default="numpy", choices=["numpy", "cupy", "torch", "jax"])
    add("--dtype", default="float64", choices=["float64", "float32"])
    add("--suite", action="append", choices=SUITES, help="may be repeated; all by default")
    add("--size", default="quick", choices=["tiny", "quick", "full"])
    add("--seconds", type=float, help="of timing for each contender; by default set by --size")
    add("--save", type=Path, help="a JSON file for the results, rewritten after each case")


def pytest_collection_modifyitems(config, items):
    wanted = config.getoption("suite") or SUITES
    items[:] = sorted(
        (item for item in items if _suite(item) in wanted),
        key=lambda item: SUITES.index(_suite(item)),
    )


def _suite(item):
    return item.path.stem.removeprefix("bench_")


def pytest_generate_tests(metafunc):
    """A function's ``cases`` attribute lists its arguments for each size."""
    if cases := getattr(metafunc.function, "cases", None):
        chosen = cases[metafunc.config.getoption("size")]
        metafunc.parametrize(
            "case", chosen, ids=lambda case: "-".join(map(str, case)).replace(" ", "_")
        )


def _processor():
    """A virtual machine can give one brand name to processors that differ severalfold in speed."""
    info = get_cpu_info()
    numbers = ", ".join(f"{key} {info[key]}" for key in ("family", "model") if key in info)
    return f"{info.get('brand_raw')} ({numbers})" if numbers else info.get("brand_raw")


@functools.cache
def _describe_machine(config):
    versions = {"xpcv": xpcv.__version__}  # An editable install's metadata can be stale.
    for name in (*VERSIONS, config.getoption("backend")):
        try:
            versions[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
    machine = _machine(config)
    blas = [
        {key: pool.get(key) for key in ("internal_api", "version", "architecture")}
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]
    return {
        "cpu": _processor(),
        "python": platform.python_version(),
        **{name: config.getoption(name) for name in ("backend", "dtype", "size")},
        "cores": cpu_count(),
        "memory": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if hasattr(os, "sysconf")
        else None,
        "device": machine.device_name(),
        "blas": blas,
        "versions": versions,
        "gemm_rate": machine.gemm_rate,
    }


class Machine:
    def __init__(self, backend, dtype, size):
        if backend == "jax":
            import jax

            jax.config.update("jax_enable_x64", True)
        self.size = size
        self.backend, self.dtype, self.place = backend, dtype, open_place(backend)

    def put(self, X):
        return self.wait(self.place.put(np.asarray(X, self.dtype)))

    def wait(self, result):
        """GPU calls return before their work is done."""
        if self.backend == "cupy":
            self.place.device.synchronize()
        return result.block_until_ready() if hasattr(result, "block_until_ready") else result

    def device_name(self):
        if self.backend != "cupy":
            return None
        import cupy

        return cupy.cuda.runtime.getDeviceProperties(self.place.device.id)["name"].decode()

    @functools.cached_property
    def gemm_rate(self):
        """Multiply-adds a second in a large matrix product."""
        size = 300 if self.size == "tiny" else 8000 if self.backend == "cupy" else 2000
        a, b = (self.put(np.random.default_rng(0).random((size, size))) for _ in range(2))
        self.wait(a @ b)
        return size**3 / timing.whole(lambda: self.wait(a @ b), 1.5).seconds

    @functools.cached_property
    def read_rate(self):
        """Elements a second that a product of a matrix and a vector reads from memory."""
        rows = 100 if self.size == "tiny" else 30_000
        a, b = self.put(np.ones((rows, 4096))), self.put(np.ones(4096))
        return rows * 4096 / timing.whole(lambda: self.wait(a @ b), 0.5).seconds


@functools.cache
def _machine(config):
    return Machine(*map(config.getoption, ("backend", "dtype", "size")))


class Race:
    """Times xpcv under pytest-benchmark, and files everything else in the same record."""

    def __init__(self, benchmark, config):
        self.benchmark, self.info = benchmark, benchmark.extra_info
        self.machine = _machine(config)
        self.size = config.getoption("size")
        self.seconds = config.getoption("seconds") or SECONDS[self.size]
        self._timings, self._groups = {}, []
        # Peers that square the condition number are allowed its cost.
        self.tolerance = 1e-3 if self.machine.dtype == "float64" else 5e-2

    def host(self, X):
        return np.asarray(X, self.machine.dtype)

    def put(self, X):
        return self.machine.put(X)

    def ours(self, table, label, run, work=None, memory=True, seconds=None, **facts):
        """Warm up, then time ``run``. ``work`` gives the multiply-adds that its result needed."""
        start = time.perf_counter()
        result = self.machine.wait(run())
        rounds = int(
            np.clip(
                2 * (seconds or self.seconds) / (time.perf_counter() - start),
                1,
                3 * timing.MOST_ROUNDS,
            )
        )
        if self.size != "tiny":
            timing.settle()
        self.benchmark.group = table
        self.benchmark.pedantic(lambda: self.machine.wait(run()), rounds=rounds)
        self.info.update(
            facts, table=table, label=label, others={}, form=getattr(result, "method", None)
        )
        self.info["seconds"] = self.best
        self._again = functools.partial(timing.whole, lambda: self.machine.wait(run()))
        if memory:
            self.info["peak_bytes"] = timing.peak_bytes(run, self.machine.backend)
        if work is not None:
            self.info["gemm_share"] = work(result) / self.best / self.machine.gemm_rate
        return result

    @property
    def best(self):
        return self.benchmark.stats.stats.min

    def against(self, others, strict=True, as_time=False, rival=True):
        """File the others' times. The fastest whose answer agrees is the ``rival``, to be shown
        as a speed-up or ``as_time``. If none agrees the fastest is shown, and marked.

        ``strict`` says that all of them must agree; otherwise, in float64, at least one must.
        """
        agree = {name: own.error <= self.tolerance for name, own in others.items()}
        if self.machine.dtype == "float64":
            assert (all if strict else any)(agree.values()), others
        for name, own in others.items():
            self.info["others"][name] = {
                "seconds": own.seconds,
                "error": own.error,
                "agrees": bool(agree[name]),  # NumPy's own booleans would be saved as text.
                "extrapolated": bool(own.extrapolated),
            }
        self._timings |= others
        self._groups.append((list(others), {"as_time": as_time} if rival else None))
        self._name_rivals()

    def _fastest(self, names):
        others = self.info["others"]
        return min(names, key=lambda name: (not others[name]["agrees"], others[name]["seconds"]))

    def _name_rivals(self):
        groups = [(names, facts) for names, facts in self._groups if facts]
        self.info["rivals"] = [{"name": self._fastest(names)} | facts for names, facts in groups]

    def take_turns(self):
        """Time xpcv and its closest rivals anew, in alternation."""
        close = {
            name: self._timings[name]
            for names, _ in self._groups
            for name in names
            if self._timings[name].seconds <= _CLOSE * self._timings[self._fastest(names)].seconds
        }
        close = {name: own for name, own in close.items() if own.again}
        if close and TURNS[self.size] and self.best < timing.LONGEST_REPEATED:
            field = {None: timing.Timing(self.best, again=self._again)} | close
            found = timing.in_turns(field, TURNS[self.size], self.seconds)
            lead = min(found[name] for name in close) / found[None]
            if self.info["table"] == "grid" and 1 / _NEAR_TIE < lead < _NEAR_TIE:
                # The first turns chose the cell, so they must not count in its verdict.
                more = _TIMES_AS_MANY_TURNS
                found = timing.in_turns(field, more * TURNS[self.size], more * self.seconds)
            self.info["seconds"] = found.pop(None)
            for name, seconds in found.items():
                self.info["others"][name]["seconds"] = seconds
            self._name_rivals()

    def figures(self, table, label, compute):
        """File the rows (dicts) of a table that is about values, not about time."""
        self.benchmark.group = table
        rows = self.benchmark.pedantic(compute, rounds=1)
        self.info.update(table=table, label=label, rows=rows)
        return rows


_finished = {}
_started = time.strftime("%Y-%m-%dT%H:%M:%S")


def _save(request, benchmark):
    """The file is replaced whole, so a run that is stopped keeps every case that it finished."""
    path, info = request.config.getoption("save"), benchmark.extra_info
    complete = "rows" in info or info.get("others") or "growth" in info or "limit_bytes" in info
    if path is None or not complete:
        return
    _finished[request.node.nodeid] = {"seconds": benchmark.stats.stats.min} | info
    run = {"started": _started, "machine": _describe_machine(request.config), "cases": _finished}
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(run, default=lambda value: value.item()))
    partial.replace(path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    outcome = yield
    if _suite(item) in SUITES_IN_TURNS:
        item.funcargs["race"].take_turns()
    return outcome


@pytest.fixture
def race(benchmark, request):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Peers warn of their own convergence and deprecations.
        warnings.simplefilter("error", xpcv.AccuracyWarning)
        yield Race(benchmark, request.config)
    _save(request, benchmark)
