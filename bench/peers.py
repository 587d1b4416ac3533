"""Other people's software, called as its documentation says, at each of its settings."""

import contextlib
import functools
import importlib.util
import io
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from ikpls.fast_cross_validation.numpy import PLS as FastCV
from ikpls.numpy import PLS as Ikpls
from sklearn.cross_decomposition import PLSRegression

from xpcv._ground.backend import cpu_count

from . import data
from .timing import Timing, by_folds, difference, whole

# ikpls's algorithm 2 makes a p x p matrix for each fold, and its algorithm 1 a copy of X.
_WIDEST_FOR_GRAM = 2000
_WIDEST_FOR_CV = 20_000  # Its own cross-validation makes one such matrix with either algorithm.
_JAX_BATCH_CELLS = (1e9, 1e8, 1e7)  # of those matrices, that its JAX version makes at a time


def ikpls_fit(algorithm, scale=False):
    def prepare(X, y, count):
        def fold(train, test):
            model = Ikpls(algorithm, scale_X=scale, scale_Y=False, copy=False, dtype=X.dtype.type)
            model.fit(X[train], y[train], count)
            return model.predict(X[test]).reshape(count, len(test), *y.shape[1:])

        return fold

    return prepare


def scikit_learn(X, y, count):
    def fold(train, test):
        model = PLSRegression(count, scale=False, copy=False).fit(X[train], y[train])
        gains = model.transform(X[test]) * model.y_loadings_[0]  # One fit serves every count.
        return np.cumsum(gains.T, axis=0) + model.intercept_

    return fold


def fastpls(X, y, count):
    """It predicts with the last count only, which is less than the others are asked for."""
    from fastpls import PLS

    return lambda train, test: (
        PLS(count, scaling="centering").fit(X[train], y[train]).predict(X[test]).T
    )


def ikpls_cross_validation(X, y, count, labels, algorithm, jobs, scale=False):
    model = FastCV(algorithm, scale_X=scale, scale_Y=False, dtype=X.dtype.type)
    with contextlib.redirect_stdout(io.StringIO()):
        found = model.cross_validate(X, y, count, labels, _predictions, n_jobs=jobs, verbose=0)
    return np.concatenate([found[k] for k in sorted(found)], axis=1).reshape(count, *y.shape)


def _predictions(measured, predicted):
    return predicted


_R_SCRIPT = """
suppressMessages(library(pls)); a <- as.numeric(commandArgs(TRUE)); n <- a[1]; p <- a[2]
X <- matrix(readBin("X", "double", n * p), n, byrow = TRUE); y <- readBin("y", "double", n)
labels <- readBin("labels", "double", n)
for (name in c("kernelpls", "simpls", "widekernelpls")[1:(if (p > n) 3 else 2)]) {
  fit <- get(paste0(name, ".fit")); out <- c(); done <- 0
  fit(X[1:9, 1:3], as.matrix(y[1:9]), 1); start <- Sys.time()
  repeat {  # What crossval() does for each segment, without its bookkeeping.
    test <- labels == done
    model <- fit(X[!test, , drop = FALSE], as.matrix(y[!test]), a[3], stripped = TRUE)
    new <- sweep(X[test, , drop = FALSE], 2, model$Xmeans)
    out <- c(out, t(new %*% matrix(model$coefficients, p) + model$Ymeans)); done <- done + 1
    spent <- as.numeric(Sys.time() - start, units = "secs")
    if (done > max(labels) || spent > a[4]) break
  }
  writeBin(c(spent, done, out), name)
}
"""


@functools.cache
def has_r_pls():
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(["Rscript", "-e", "library(pls)"], capture_output=True).returncode
    )


def r_pls(X, y, count, labels, expected, seconds):
    with tempfile.TemporaryDirectory() as name:
        folder, folds = Path(name), labels.max() + 1
        for file, values in (("X", X), ("y", y), ("labels", labels)):
            values.astype(float).tofile(folder / file)
        (folder / "run.R").write_text(_R_SCRIPT)
        arguments = map(str, (*X.shape, count, seconds))
        subprocess.run(
            ["Rscript", "run.R", *arguments], cwd=folder, check=True, capture_output=True
        )
        for path in folder.glob("*pls"):
            spent, done, *values = np.fromfile(path)
            found = np.reshape(values, (-1, count)).T
            error = difference(found, expected[1:, : found.shape[1]], y.std())
            yield f"R pls ({path.name})", Timing(spent * folds / done, error, done < folds)


def time_ikpls(X, y, count, labels, expected, seconds, scale=False):
    """Its time for one cross-validation at each of its settings. ``labels`` must be in order.

    A loop is cut short after ``seconds`` and extrapolated. ikpls's own cross-validation cannot be,
    so it runs only where its loop of fits suggests that it ends within 40 times that.
    """
    n, p = X.shape
    loop = functools.partial(by_folds, X, y, count, *data.pairs(labels), expected, seconds)
    found = {}
    for algorithm in (1, 2) if p <= _WIDEST_FOR_GRAM else (1,):
        fits = found[f"ikpls loop (algorithm {algorithm})"] = loop(ikpls_fit(algorithm, scale))
        # With algorithm 2 its cross-validation shares X'X between folds, and is the faster for it.
        guess = fits.seconds * (min(1, 2 * p / n) if algorithm == 2 else 1)
        for jobs in {1, cpu_count()} if p <= _WIDEST_FOR_CV else ():
            if guess > 40 * seconds * (jobs if guess < fits.seconds else 1):
                continue
            run = functools.partial(
                ikpls_cross_validation, X, y, count, labels, algorithm, jobs, scale
            )
            if jobs > 1:  # Start its worker processes outside the clock.
                ikpls_cross_validation(X[:8, :2], y[:8], 1, np.arange(8), algorithm, jobs)
            found[f"ikpls (algorithm {algorithm}, {jobs} jobs)"] = whole(
                run, seconds, lambda own: difference(own, expected[1:], y.std())
            )
    return found


@functools.cache
def jax_platform():
    """Where JAX computes; None if it is not installed."""
    if not importlib.util.find_spec("jax"):
        return None
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # CuPy shares the GPU.
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax.default_backend()


def _apart_from_compiling(run):
    """Its answer, its seconds less those in which JAX traces and compiles, and those."""
    from jax import monitoring

    spans = []

    def listen(event, start, end, **_):
        spans.extend([(start, end)] * event.startswith("/jax/core/compile/"))

    monitoring.register_event_time_span_listener(listen)
    try:
        start, answer = time.perf_counter(), run()
        seconds = time.perf_counter() - start
    finally:
        monitoring.unregister_event_time_span_listener(listen)
    compiling = reached = 0.0
    for start, end in sorted(spans):  # They nest.
        compiling, reached = compiling + max(end - max(start, reached), 0), max(reached, end)
    return answer, seconds - compiling, compiling


def _jax_loop(X, y, count, labels):
    model, parts = _jax_model(X.dtype.type), []
    for fold in range(labels.max() + 1):
        train, test = np.flatnonzero(labels != fold), np.flatnonzero(labels == fold)
        # A second ``fit`` of one instance gives wrong predictions, and a new one compiles again.
        coef, *_, x_mean, y_mean, _, _ = model.stateless_fit(X[train], y[train], count)
        parts.append((X[test] - x_mean) @ coef + y_mean)
    return np.concatenate(parts, axis=1)[..., 0]


@functools.cache
def _jax_model(dtype):
    """What JAX compiles belongs to one instance."""
    from ikpls.jax import PLS

    return PLS(1, scale_X=False, scale_Y=False, dtype=dtype)


def time_ikpls_jax(X, y, count, labels, expected, seconds):
    """Its time with X on JAX's device, for each algorithm and size of batch, and for a loop over a
    few folds; and what it spends on compiling, which its cross-validation does anew in every call.
    A size that runs out of memory is left out, and after one that takes 10 times ``seconds`` the
    smaller ones are."""
    import jax
    from ikpls.fast_cross_validation.jax import PLS

    (n, p), folds, found, compiling = X.shape, labels.max() + 1, {}, {}
    on_device = jax.device_put(X).block_until_ready()
    algorithms = [1] * (n <= 10 * p) + [2] * (p <= _WIDEST_FOR_GRAM and p <= 2 * n)
    if folds <= 10 and 1 in algorithms:
        name = "ikpls by JAX (loop)"
        runs = [_apart_from_compiling(lambda: _jax_loop(on_device, y, count, labels)) for _ in "12"]
        compiling[name] = runs[1][2]
        found[name] = Timing(runs[1][1], difference(runs[1][0], expected[1:], y.std()))
    for algorithm in algorithms if p <= _WIDEST_FOR_CV else ():
        model = PLS(algorithm, scale_X=False, scale_Y=False, dtype=X.dtype.type)
        cells = n * p if algorithm == 1 else p * p
        sizes = {int(np.clip(total // cells, 1, folds)) for total in _JAX_BATCH_CELLS}
        for size in sorted(sizes, reverse=True):
            run = functools.partial(
                model.cross_validate,
                *(on_device, y, count, labels, _predictions),
                batch_size=size,
                show_progress=False,
            )
            try:
                runs = [_apart_from_compiling(run)]
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                continue
            if runs[0][1] < 10 * seconds:
                runs.append(_apart_from_compiling(run))
            name = f"ikpls by JAX (algorithm {algorithm}, batches of {size})"
            answer, spent, compiling[name] = min(runs, key=lambda own: own[1])
            joined = np.concatenate([answer[k] for k in sorted(answer)], axis=1)[..., 0]
            found[name] = Timing(spent, difference(joined, expected[1:], y.std()))
            if spent >= 10 * seconds:
                break
    return found, compiling


def time_peers(X, y, count, labels, expected, seconds, with_r=True):
    """``time_ikpls``, and the same for the other peers."""
    found = time_ikpls(X, y, count, labels, expected, seconds)
    loop = functools.partial(by_folds, X, y, count, *data.pairs(labels), expected, seconds)
    if y.ndim == 1:
        found["scikit-learn"] = loop(scikit_learn)
        if importlib.util.find_spec("fastpls"):
            found["fastpls"] = loop(fastpls)
        if with_r and has_r_pls():
            found |= r_pls(X, y, count, labels, expected, seconds)
    return found
