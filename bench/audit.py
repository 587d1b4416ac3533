"""Derive the empirical constants of the audit, and of the choices made from the sketch.

    python -m bench.audit [--quick]

Every form is run on real and simulated data, also at settings that the planner would not choose,
and compared with NIPALS in extended precision. Each line gives what was found beside the constant
in use. The exit status is 1 if a constant is on the unsafe side of it.
"""

import argparse
import contextlib
import dataclasses
import functools
import itertools
import sys
from typing import NamedTuple
from unittest import mock

import numpy as np

from tests import plain
from tests.helpers import hardly_correlated, ill_conditioned, lopsided, well_fitted
from xpcv._batch import routes, spectrum
from xpcv._batch.arguments import Options, open_problem
from xpcv._batch.batch import Batch
from xpcv._batch.fits import Chunk
from xpcv._batch.forms import (
    DiagonalForm,
    FactorForm,
    GramForm,
    KernelForm,
    SubsetKernelForm,
)
from xpcv._batch.job import Job
from xpcv._batch.responses import Responses
from xpcv._batch.solver import TOLERANCE
from xpcv._batch.tiles import Tile
from xpcv._engine import audit, linalg, peeled
from xpcv._engine.kinds import Settings
from xpcv._splitting.subsets import Subsets

from . import data

COUNTS = {8: (10, 20, 30), 4: (5, 10, 15)}  # By bytes in a float, up to the promised count.
PROMISE = {8: 1e-8, 4: 5e-3}
NEVER = {8: np.inf, 4: np.inf}


def data_sets(quick):
    for name in ["tecator"] if quick else data.real_names():
        yield name, *data.real(name, all_responses=True)
    shapes = [(60, 150), (200, 40)] if quick else [(60, 400), (200, 400), (100, 100), (600, 60)]
    for seed, (n, p) in enumerate(shapes):
        made = {f"smooth {noise:g}": data.smooth(n, p, noise, seed) for noise in (1e-3, 1e-5, 1e-7)}
        if not quick:
            made |= {f"{d} decades": ill_conditioned(n, p, d, seed) for d in (2, 4, 6, 9)}
            made["steep"] = ill_conditioned(n, p, 0.33 * min(n, p), seed)
            made |= {"bands": data.spectra(n, p, seed=seed), "uniform": data.uniform(n, p)}
        rng = np.random.default_rng(seed)
        for name, (X, y) in made.items():
            noisy = y + y.std() * rng.normal(size=n)  # Much stays at stake to the last component.
            yield f"{name}, {n} x {p}", X, np.column_stack([y, noisy])


class Trial(NamedTuple):
    label: str
    itemsize: int
    by_rows: bool
    setting: str
    principal: bool
    error: float  # of the worst prediction, over sd(y)
    estimates: dict  # the largest of each kind, before its constant
    bound: float  # as the audit gives it
    fall: float  # of the spectrum


def fit(X, y, count, cv, form, setting, model, scale, mask=None):
    """One batch in a given form, with no ladder to climb."""
    with open_problem(X, y, model, Options(scale=scale)) as problem:
        return _fit(problem, count, cv, form, setting, mask)


def _fit(problem, count, cv, form, setting, mask):
    batch, responses = Batch.of(problem.splits(cv), kind=problem.kind), Responses.of(problem)
    size = len(batch)
    if mask is not None:
        batch = batch.replace(subsets=Subsets.of(mask[None]), subset_of=np.zeros(size, int))
    # Rounding is estimated only for float32, which can be redone in wider floats.
    is_narrow = problem.runtime.itemsize == 4
    settings = Settings(count, provisional=is_narrow, looks_ahead=is_narrow)
    job = Job(problem, batch, settings, 1, problem.y.shape[1], size, batch.bundle(), False, False)
    with contextlib.ExitStack() as stack:
        if setting in LIMITS:
            stack.enter_context(mock.patch.dict(LIMITS[setting], NEVER))
        # So few splits would never repay the singular vectors, which a whole job may.
        rotates = setting != "unrotated"
        stack.enter_context(mock.patch.object(routes, "_repays_rotating", lambda job: rotates))
        own = form(job)
    own.passes = {"one pass": 1, "two passes": 2}.get(setting, own.passes)
    values = problem.runtime.array(responses.values[0])
    tile = Tile(np.arange(size), slice(0, 1), slice(0, 1))
    fits = own.fit(Chunk(tile, batch, settings, None, values, own.prepare(values)))
    predictions = responses.as_measured(fits.predictions()[:, 0].swapaxes(2, 3))  # (S, A + 1, m, r)
    by_rows = fits.space.by_rows
    checked = dataclasses.replace(fits.audit, error=fits.error)  # With the test rows' reach.
    return predictions, checked, by_rows, spectrum.Spectrum.of(problem.table, count).fall


LIMITS = {
    "unpeeled": spectrum.SQUARABLE,
    "unrotated": spectrum.SQUARABLE,
    "one eigh": spectrum.ONE_EIGH,
    "diagonalised": spectrum.DIAGONALISABLE,
}


def trials_of(name, X, Y, model, scale, folds):
    n, p = X.shape
    most = min(COUNTS[X.itemsize][-1], n - -(-n // folds) - 1, p)
    tests = [np.arange(n) % folds == k for k in range(2)]
    cv = [(np.flatnonzero(~test), np.flatnonzero(test)) for test in tests]
    options = {"model": model, "scale": scale}
    exact = [plain.predict(X, Y, *pair, most, **options) for pair in cv]

    @functools.cache
    def moved_by_last_bits(k):
        """(A + 1,) how far the exact answer moves if X's cells change in their last bit."""
        nudged = X * (1 + np.finfo(float).eps * np.random.default_rng(0).integers(-1, 2, X.shape))
        moved = np.abs(plain.predict(nudged, Y, *cv[k], most, **options) - exact[k])
        return np.maximum.accumulate((moved / Y.std(axis=0)).max(axis=(1, 2)))

    forms = [FactorForm]
    if p < n:
        forms += [DiagonalForm if folds == n else GramForm]
    elif not scale:
        forms += [KernelForm]
    settings = ("default", "unpeeled", "unrotated", "one eigh" if model == "pcr" else "one pass")
    counts = {min(count, most) for count in COUNTS[X.itemsize]}
    for form, setting, count in itertools.product(forms, settings, counts):
        if setting == "unpeeled" and form is FactorForm:
            continue
        if setting == "unrotated" and form is not DiagonalForm:
            continue
        found, checked, by_rows, fall = fit(X, Y, count, cv, form, setting, **options)
        alive = checked.components.to_unit[..., 0] > 0
        for k, own in enumerate(exact):
            error = np.abs(found[k, :, : own.shape[1]] - own[: count + 1]) / Y.std(axis=0)
            is_off = X.itemsize == 8 and error.max() > PROMISE[8] / 2
            if is_off and moved_by_last_bits(k)[count] > PROMISE[8]:
                continue  # The data themselves do not hold the promised digits.
            estimates = {
                kind: float(np.where(alive, values, 0)[k].max())
                for kind, values in checked.estimates._asdict().items()
                if values is not None
            }
            label = f"{name}, {X.dtype}, {model} of {Y.shape[1]}, {count} components, {folds} folds"
            label += f", {form.__name__}{', scaled' * scale}, {setting}"
            facts = (X.itemsize, by_rows, setting, model == "pcr", float(error.max()))
            yield Trial(label, *facts, estimates, float(checked.error[k]), fall)


def all_trials(quick):
    for (name, X, Y), dtype in itertools.product(data_sets(quick), ("float64", "float32")):
        X, n = X.astype(dtype), len(X)
        if n < 10:
            continue
        responses = [Y[:, :1], *([Y[:, -1:], Y] if Y.shape[1] > 1 else []), well_fitted(X, 6)]
        for y in responses:
            yield from trials_of(name, X, y, "pls", False, 5)
        yield from trials_of(name, X, Y[:, -1:], "pls", False, n)
        yield from trials_of(name, X, Y[:, -1:], "pls", True, 5)
        yield from trials_of(name, X, Y[:, -1:], "pcr", False, 5)


def growth(trials, kind, constant, where=lambda trial: True):
    """The least constant that refuses every trial with an error over half the promise, of those
    in which this kind of error is most of the bound."""
    ratios = [
        (TOLERANCE[trial.itemsize] / trial.estimates[kind], trial.label)
        for trial in trials
        if where(trial)
        and trial.error > PROMISE[trial.itemsize] / 2
        and trial.estimates.get(kind, 0) * constant > trial.bound / 2
    ]
    return max(ratios, default=(0.0, "no trial"))


def limit(trials, setting, itemsize):
    """The gentlest spectrum on which the audit refuses this shortcut, but not the default."""
    refused = {
        trial.label.removesuffix("default")
        for trial in trials
        if trial.setting == "default" and not trial.bound <= TOLERANCE[itemsize]
    }
    falls = [
        (trial.fall, trial.label)
        for trial in trials
        if (trial.setting, trial.itemsize) == (setting, itemsize)
        and not trial.bound <= TOLERANCE[itemsize]
        and trial.label.removesuffix(setting) not in refused
    ]
    return min(falls, default=(np.inf, "no trial"))


def false_scores(quick):
    """Over data of rank 4: the longest false score, in estimated rounding errors."""
    worst = (0.0, "no trial")
    for seed, (n, p), dtype in itertools.product(
        range(3 if quick else 20), [(20, 400), (40, 40), (300, 12)], ("float64", "float32")
    ):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(n, 4)) * 0.1 ** (seed % 2 * np.arange(4)) @ rng.normal(size=(4, p))
        X = (X + 10 * (dtype == "float64")).astype(dtype)
        for form in (FactorForm, KernelForm if p >= n else GramForm):
            y = rng.normal(size=(n, 1))
            doubt = fit(X, y, 6, 4, form, "two passes", model="pls", scale=False)[1].doubt[:, 0, 4]
            length = np.nan_to_num(1 / np.abs(doubt)).max()  # NaN stands for less than none.
            worst = max(worst, (float(length), f"{n} x {p}, {dtype}, {form.__name__}"))
    return worst


def converged_loadings(quick):
    """On well-conditioned data that have converged: the least y-loading reached, in eps sd(y)."""
    worst = (0.0, "no trial")
    for seed, (n, p), dtype in itertools.product(
        range(1 if quick else 5), [(100, 5000), (3000, 40)], ("float64", "float32")
    ):
        X, y = data.uniform(n, p, 1, seed)
        for form in (FactorForm, KernelForm if p >= n else GramForm):
            with mock.patch.object(audit, "CONVERGED", 0.0):
                found = fit(X.astype(dtype), y, 36, 4, form, "default", model="pls", scale=False)[1]
            loadings = np.abs(found.components.y_loadings[:, 0, :, 0])
            least = np.where(loadings > 0, loadings, np.inf).min(axis=1) / loadings[:, 0]
            worst = max(worst, (float(least.max() / np.finfo(dtype).eps), f"{n} x {p}, {dtype}"))
    return worst


def leading_errors(quick):
    """For subsets whose kernels are peeled by the basis of all columns: the least constant that
    refuses each error over half the promise which the rest of the audit would let through."""
    worst = (0.0, "no trial")
    for (name, X, Y), dtype in itertools.product(data_sets(quick), ("float64", "float32")):
        (n, p), X, y = X.shape, X.astype(dtype), Y[:, -1:]
        if not 20 <= n < p or name.startswith("steep"):
            continue
        test, size = np.arange(n) % 5 == 0, X.itemsize
        pair, counts = (np.flatnonzero(~test), np.flatnonzero(test)), COUNTS[size][:2]
        for count, share in itertools.product(counts, (32, 8, 3)):
            count, width = min(count, n // 2), p // share + count
            mask = np.abs(np.arange(p) - p // 2) <= width // 2  # Neighbours are most alike.
            exact = plain.predict(X[:, mask], y, *pair, count)
            runs = []
            for constant in (0.0, 1.0):
                with mock.patch.object(peeled, "LEADING_GROWTH", constant):
                    options = (SubsetKernelForm, "default", "pls", False, mask)
                    runs.append(fit(X, y, count, [pair], *options))
            (found, without, _, fall), with_one = runs[0], runs[1][1]
            is_off = np.abs(found[0] - exact).max() / y.std() > PROMISE[size] / 2
            if is_off and fall < 1e7 and without.error[0] <= TOLERANCE[size]:
                estimate = max(float(with_one.error[0] - without.error[0]), 1e-300)
                needed = (TOLERANCE[size] - without.error[0]) / estimate
                worst = max(worst, (float(needed), f"{name}, {dtype}, {width} columns"))
    return worst


def late_directions(quick):
    """In float32, for a y that hardly follows one of X's large directions: the least constant that
    refuses nine in ten errors over half the promise which the rest of the audit would let through.
    None refuses all, as float32 can round so weak a correlation to nothing."""
    needed = [0.0]
    for _, X, _ in data_sets(quick):
        (n, p), X = X.shape, X.astype("float32")
        if not 40 <= n <= p:
            continue
        test = np.arange(n) % 5 == 0
        pair = np.flatnonzero(~test), np.flatnonzero(test)
        for direction, share in itertools.product((1, 3, 6), (1e-2, 1e-3, 1e-4, 1e-5)):
            y = hardly_correlated(X, ~test, direction, share)[:, None]
            exact = plain.predict(X, y, *pair, COUNTS[4][-1])
            for count in COUNTS[4]:
                with mock.patch.object(audit, "LATENESS_GROWTH", 0.0):
                    found, checked, *_ = fit(
                        X, y, count, [pair], KernelForm, "default", "pls", False
                    )
                is_off = np.abs(found[0] - exact[: count + 1]).max() / y.std() > PROMISE[4] / 2
                if is_off and checked.error[0] <= TOLERANCE[4]:
                    lateness = max(float(checked.estimates.lateness.max()), 1e-300)
                    needed.append(TOLERANCE[4] / lateness)
    return float(np.quantile(needed, 0.9, method="lower")), f"of {len(needed) - 1} errors"


def graded_variables(quick, itemsize):
    """With a few variables far larger than the rest: the gentlest spectrum on which X's singular
    vectors cost over half the promise, unseen by the audit."""
    gentlest, sizes = (np.inf, "no trial"), np.logspace(0, 4, 9) * {8: 1e5, 4: 1e3}[itemsize]
    for seed, (n, p), large, size in itertools.product(
        range(1 if quick else 3), [(400, 20), (400, 60), (3000, 40)], (2, 8), sizes
    ):
        X, y = lopsided(n, p, large, size, seed)
        X = X.astype(f"f{itemsize}")
        pairs = [(np.delete(np.arange(n), k), np.array([k])) for k in range(2)]
        found, checked, _, fall = fit(X, y, 12, pairs, DiagonalForm, "diagonalised", "pls", False)
        exact = np.array([plain.predict(X, y, *pair, 12) for pair in pairs])
        is_off = np.abs(found[..., 0] - exact).max(axis=(1, 2)) / y.std() > PROMISE[itemsize] / 2
        if (is_off & (checked.error <= TOLERANCE[itemsize])).any():
            gentlest = min(gentlest, (fall, f"{large} of {p} variables {size:.0e} times as large"))
    return gentlest


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a few data sets only")
    quick = parser.parse_args().quick
    # Past this fall float64 itself lacks the digits, and nothing is promised.
    trials = [trial for trial in all_trials(quick) if trial.fall < 1e7]
    at_least = {
        "MARGIN": (audit.MARGIN, false_scores(quick)),
        "CONVERGED": (audit.CONVERGED, converged_loadings(quick)),
        "LATENESS_GROWTH": (audit.LATENESS_GROWTH, late_directions(quick)),
        "LEADING_GROWTH": (peeled.LEADING_GROWTH, leading_errors(quick)),
    }
    for name, kind, where in (
        ("ROUNDING_GROWTH", "rounding", lambda trial: True),
        ("KERNEL_GROWTH", "squaring", lambda trial: trial.by_rows),
        ("GRAM_GROWTH", "squaring", lambda trial: not trial.by_rows),
        ("ORTHOGONALITY_GROWTH", "orthogonality", lambda trial: True),
        ("BLENDING_GROWTH", "blending", lambda trial: True),
        ("DRIFT_GROWTH", "drift", lambda trial: True),
    ):
        at_least[name] = getattr(audit, name), growth(trials, kind, getattr(audit, name), where)
    ratio, label = growth(trials, "solver", 1.0, lambda trial: trial.principal)
    at_least["REFINEMENT_GROWTH"] = (
        linalg.REFINEMENT_GROWTH,
        (ratio * linalg.REFINEMENT_GROWTH, label),
    )
    # With close eigenvalues the squaring term is most of a PCR's bound, and is divided by this.
    gap, label = growth(
        trials, "squaring", 1e9, lambda trial: trial.principal and trial.setting == "unpeeled"
    )
    allowance = linalg.GAP_ALLOWANCE * audit.GRAM_GROWTH / max(gap, 1e-300)
    at_most = {
        f"{name}[{size}], {setting}": (getattr(spectrum, name)[size], limit(trials, setting, size))
        for name, setting in (
            ("SQUARABLE", "unpeeled"),
            ("SQUARABLE", "unrotated"),
            ("ONE_PASS", "one pass"),
            ("ONE_EIGH", "one eigh"),
        )
        for size in (8, 4)
    }
    for size, value in spectrum.DIAGONALISABLE.items():
        at_most[f"DIAGONALISABLE[{size}]"] = value, graded_variables(quick, size)
    at_most["GAP_ALLOWANCE"] = linalg.GAP_ALLOWANCE, (allowance, label)
    print(f"{len(trials):,} trials")
    safe = True
    for relation, constants in ((">=", at_least), ("<=", at_most)):
        for name, (value, (found, label)) in constants.items():
            holds = value >= found if relation == ">=" else value <= found
            safe &= holds
            verdict = relation if holds else f"NOT {relation}"
            print(f"{name} = {value:g} {verdict} {found:.3g} ({label})")
    for size, tolerance in TOLERANCE.items():
        passed = [t for t in trials if t.itemsize == size and t.bound <= tolerance]
        worst = max(passed, key=lambda trial: trial.error)
        print(f"Worst accepted error in float{8 * size}: {worst.error:.1e} ({worst.label})")
    sys.exit(not safe)


if __name__ == "__main__":
    main()
