"""Large inputs: what they take in time, and above all in memory."""

import functools
import itertools
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

import xpcv
from xpcv._ground.backend import cpu_count
from xpcv._ground.libraries import to_host

from . import baselines, data, timing
from .cases import cases

MB = 1_000_000


def _limited(race, label, run, limit, why, **options):
    result = race.ours("memory", label, run, limit_bytes=limit, limit_reason=why, **options)
    peak = race.info["peak_bytes"]
    assert race.size == "tiny" or race.machine.backend != "numpy" or peak <= limit, (peak, limit)
    return result


@cases(
    tiny=[(60, 5, 6, 3)], quick=[(600, 7, 30, 20)], full=[(2000, 8, 100, 50), (4000, 8, 200, 50)]
)
def test_one_against_all(race, case):
    n, k, classes, count = case
    X, labels = data.kmers(n, k, classes)
    X, folds = X.astype(race.machine.dtype), np.arange(n) // classes % 10
    run = functools.partial(
        xpcv.cross_validate_classes,
        X,
        labels,
        count,
        model="pls1",
        cv=folds,
        backend=race.machine.backend,
    )
    label = f"{n:,} x {4**k:,} k-mer counts, {classes} classes, 10-fold, {count} components"
    result = _limited(race, label, run, 2000 * MB, "2 GB", seconds=1e-9)
    start = time.perf_counter()
    xpcv.cross_validate(X, labels, 1, cv=[(range(1, n), [0])], method="kernel")
    race.info.update(
        n=n,
        classes=classes,
        kernel_seconds=time.perf_counter() - start,
        error_rate=float(result.error_rate[count]),
    )
    race.info["also"] = "kmers"
    y, pair = (labels == 0).astype(float), data.pairs(folds)[0]
    expected = xpcv.cross_validate(X, y, count, cv=[pair(0)]).predictions
    loop = functools.partial(
        timing.by_folds,
        y=y,
        count=count,
        pair=lambda _: pair(0),
        folds=10 * classes,
        expected=lambda *_: expected,
        seconds=race.seconds,
    )
    race.against(
        {"dense PLS1 for each class and fold": loop(X.toarray(), prepare=baselines.bidiag2)}
    )
    race.against({"sparse PLS1 for each class and fold": loop(X, prepare=baselines.implicit_pls1)})


@cases(tiny=[(20, 2000)], quick=[(200, 200_000)], full=[(500, 1_000_000)])
def test_memmap(race, case, tmp_path):
    n, p = case
    X = np.lib.format.open_memmap(tmp_path / "X.npy", "w+", race.machine.dtype, (n, p))
    rng = np.random.default_rng(0)
    for row in X:
        row[:] = rng.random(p)
    X.flush()
    run = functools.partial(
        xpcv.cross_validate, X, X[:, :50].sum(axis=1), backend=race.machine.backend
    )
    _limited(race, f"10-fold on a {n:,} x {p:,} memmap", run, 1000 * MB, "1 GB")
    (tmp_path / "X.npy").unlink()


@cases(tiny=[(20, 500, "pls")], quick=[(200, 100_000, "pls"), (200, 100_000, "pca")])
def test_pv_set(race, case):
    n, p, model = case
    X, y = data.spectra(n, p)
    X = race.put(X)
    run = functools.partial(xpcv.pv_set, X, y if model == "pls" else None, model=model)
    _limited(race, f"PV-set for {model}, {n} x {p:,}", run, 4 * X.nbytes, "4 times X")


@cases(tiny=[(20, 500)], quick=[(100, 50_000)])
def test_ekf(race, case):
    n, p = case
    run = functools.partial(xpcv.pca_cross_validate, race.put(data.spectra(n, p)[0]), 10)
    _limited(
        race, f"ekf, leave-one-out, {n} x {p:,}", run, 8 * p * p // 10, "a tenth of a p x p matrix"
    )


@cases(tiny=[(2,)], quick=[(100,)], full=[(100,), (1000,)])
def test_repetitions(race, case):
    [repeats] = case
    X, y = data.spectra(209, 467, noise=0.03)
    backend = xpcv.Backend(memory=64 * MB)
    run = functools.partial(
        xpcv.repeated_double_cv, race.put(X), y, 50, repeats=repeats, backend=backend
    )
    result_bytes = repeats * 209 * (52 * 8 + 8 + 4 * 4)
    _limited(
        race,
        f"rdCV, {repeats:,} repetitions, 209 x 467, 50 components",
        run,
        64 * MB + result_bytes,
        "the result and a 64 MB budget",
    )


@cases(
    tiny=[(1000, "formula"), (1000, "CV+")],
    quick=[(1_000_000, "formula")],
    full=[(1_000_000, "formula"), (1_000_000, "CV+")],
)
def test_intervals(race, case):
    rows, kind = case
    X, y = data.spectra(200, 100)
    fitted = xpcv.cv_plus(race.host(X), y, 10, backend=xpcv.Backend(memory=32 * MB))
    new = race.put(np.resize(X, (rows, 100)))
    run = functools.partial((fitted if kind == "CV+" else fitted.model).prediction_interval, new)
    _limited(
        race,
        f"intervals ({kind}) for {rows:,} new rows",
        run,
        32 * MB + 27 * rows,
        "the result and a 32 MB budget",
    )


@cases(tiny=[(40, 2)], quick=[(200, 10)], full=list(itertools.product((200, 1000), (1, 10, 100))))
def test_dask(race, case):
    if race.machine.backend != "numpy":
        pytest.skip("it compares worker processes with threads on one CPU")
    n, repeats = case
    X, y = data.uniform(n, 1000)
    run = functools.partial(xpcv.repeated_double_cv, race.host(X), y, 20, repeats=repeats)
    expected = race.ours(
        "dask", f"rdCV, {32 * repeats:,} models, {n:,} x 1,000", run, memory=False
    ).predictions
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=min(cpu_count(), 4), threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        remote = functools.partial(run, backend=xpcv.Backend(executor=client))
        remote()
        check = lambda found: timing.difference(found.predictions, to_host(expected), y.std())  # noqa: E731
        race.against({"Dask": timing.whole(remote, 2 * race.seconds, check)})
