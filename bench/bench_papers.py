"""The tables of Filzmoser (2009), Kucheryavskiy (2023), Camacho & Ferrer (2014) and Faber & Bro
(2002). At full size the figures that are known to reproduce are asserted."""

import collections
import functools
import os
from pathlib import Path

import numpy as np
import pytest

import xpcv
from xpcv.datasets import load_tecator, simulate_multiway, simulate_pca
from xpcv.preprocess import SNV, Chain, SavitzkyGolay

from . import data, timing
from .cases import cases


def real_data(name):
    if not (folder := os.environ.get("XPCV_REFERENCE")):
        pytest.skip("XPCV_REFERENCE does not name the folder of reference data")
    return np.load(Path(folder) / "data" / f"{name}.npz")


@cases(
    tiny=[(2, 2, 5)],
    quick=[(5, 5, 50), (20, 3, 50)],
    full=[(5, 100, 50), (20, 100, 50), (100, 30, 50)],
)
def test_repetitions(race, case):
    repeats, runs, count = case
    name, (X, y) = "simulated", data.spectra(209, 467, noise=0.03)
    if os.environ.get("XPCV_REFERENCE"):
        name, X, y = "PAC", real_data("pac")["X"], real_data("pac")["y"]
    run = functools.partial(xpcv.repeated_double_cv, race.put(X), y, count, repeats=repeats)

    def spread():
        seeds, found = iter(range(runs)), []
        times = [
            timing.whole(lambda: found.append(run(rng=next(seeds))), 0).seconds for _ in range(runs)
        ]
        counts, seps = np.array([(own.n_final, float(own.sep_final)) for own in found]).T
        return [
            {
                "data": name,
                "repetitions": repeats,
                "runs": runs,
                "seconds a run": min(times),
                "final count": counts.mean(),
                "its sd, %": 100 * counts.std(ddof=1) / counts.mean(),
                "final SEP": seps.mean(),
                "SEP's sd, %": 100 * seps.std(ddof=1) / seps.mean(),
            }
        ]

    race.figures("repetitions", str(repeats), spread)


@cases(tiny=[("cv",), ("pv",)], quick=[("cv",), ("pv",)])
def test_preprocessing_grid(race, case):
    [validation], tecator = case, load_tecator()
    filters = {f"sg{w}{d}{d}": SavitzkyGolay(w, d, d) for d in (1, 2) for w in (3, 5, 7, 9)}
    grid = {
        "snv": SNV(),
        **filters,
        **{f"{name}+snv": Chain(step, SNV()) for name, step in filters.items()},
    }
    run = functools.partial(
        xpcv.search_preprocessing,
        race.put(tecator.X[:172]),
        tecator.y[:172],
        grid,
        20,
        cv=np.arange(172) % 4,
        validation=validation,
    )

    def search():
        found = run()
        return [
            {
                "validation": validation,
                "seconds": timing.whole(run, race.seconds).seconds,
                "best two": ", ".join(found.names[:2]),
                "components": int(found.n_components[0]),
                "RMSE": float(found.score[0]),
            }
        ]

    [row] = race.figures("preprocessing", validation, search)
    assert set(row["best two"].split(", ")) == {"sg722+snv", "sg922+snv"}


NOISES = (0.05, 0.1, 0.15, 0.2, 0.25)
# The paper's Table 4, by data set and noise: direct (TRI), iterative, PMP, TSR.
TABLE_4 = {
    1: [
        (262, 186, 291, 185),
        (313, 297, 329, 256),
        (328, 346, 346, 294),
        (375, 383, 383, 355),
        (401, 400, 400, 382),
    ],
    2: [
        (654, 492, 793, 440),
        (688, 710, 829, 537),
        (675, 810, 810, 564),
        (665, 794, 794, 566),
        (701, 867, 867, 645),
    ],
    3: [
        (884, 878, 878, 873),
        (1017, 1037, 1037, 1030),
        (1111, 1147, 1147, 1138),
        (1264, 1355, 1355, 1310),
        (1314, 1461, 1461, 1408),
    ],
    4: [
        (814, 784, 784, 692),
        (1083, 1076, 1076, 981),
        (1351, 1356, 1356, 1297),
        (1590, 1653, 1653, 1574),
        (1756, 1835, 1835, 1760),
    ],
}
# Its counts by noise, and the range that at least 12 of 20 draws should fall in.
COUNTS = {
    "wold": [
        ("1 1 1 1 1", 1, 1),
        ("2 2 2 2 1", 1, 2),
        ("6 6 6 6 6", 6, 6),
        ("10 10 10 10 10", 10, 12),
    ],
    "eastment-krzanowski": [
        ("4 4 1 1 1", 4, 4),
        ("1 1 1 0 0", 0, 1),
        ("6 6 6 6 6", 6, 6),
        ("12 12 12 12 12", 10, 12),
    ],
    "ekf": [
        ("4 3 3 3 1", 3, 4),
        ("7 7 6 6 6", 6, 7),
        ("12 12 12 12 12", 12, 12),
        ("13 13 13 13 13", 13, 13),
    ],
    "cekf": [
        ("4 4 4 4 4", 4, 4),
        ("8 8 8 8 8", 8, 8),
        ("12 12 12 12 12", 12, 12),
        ("15 15 16 16 17", 15, 15),
    ],
}


@cases(
    tiny=[(1, 0, 1)],
    quick=[(s, 0, 5) for s in TABLE_4],
    full=[(s, i, 20) for s in TABLE_4 for i in range(5)],
)
def test_pca_tables(race, case):
    data_set, level, draws = case
    noise, count = NOISES[level], (9, 9, 26, 30)[data_set - 1]
    samples = [race.machine.put(simulate_pca(data_set, noise, rng=seed)) for seed in range(draws)]
    failures = []

    def tables():
        row = {"set": data_set, "noise": f"{noise:.0%}"}
        for name, printed in zip(("tri", "iterative", "pmp", "tsr"), TABLE_4[data_set][level]):
            steps = 20 if name == "iterative" else None
            press = np.mean(
                [
                    float(
                        xpcv.pca_cross_validate(
                            X, count, imputation=name, max_iter=steps
                        ).press.min()
                    )
                    for X in samples
                ]
            )
            row[name] = f"{press:.0f} ({printed})"
            if abs(press / printed - 1) > (0.2 if steps else 0.15):
                failures.append(name)
        for scheme, by_set in COUNTS.items():
            printed, low, high = by_set[data_set - 1]
            most = (
                min(count, high + 4) if scheme == "wold" else count
            )  # It stops at its first failure.
            chosen = [xpcv.pca_cross_validate(X, most, scheme=scheme).select() for X in samples]
            [(commonest, times)] = collections.Counter(chosen).most_common(1)
            name = {"wold": "R", "eastment-krzanowski": "W"}.get(scheme, scheme)
            row[name] = f"{commonest} in {times} ({printed.split()[level]})"
            promised = noise <= 0.1 or not (scheme == "cekf" or (name, data_set) == ("W", 1))
            if promised and sum(low <= own <= high for own in chosen) < 0.6 * draws:
                failures.append(f"{name}: {sorted(chosen)}")
        return [row]

    race.figures("pca", f"{data_set} {noise}", tables)
    assert race.size != "full" or not failures, failures


# The paper's Table 5 for unfold-PLS and then tri-PLS, by case, and Table 6's case 3 for unfold-PLS.
TABLE_5 = """
      53   61   88   79   54   64   97   89     280  350  560  470  270  320  490  450
     610  900 1680 1300  540  640  990  900    1070 1070 1100 1050 1070 1070 1090 1050
    1100 1130 1240 1150 1090 1120 1210 1140    1220 1410 1960 1660 1180 1250 1490 1390
    1080 1050 1070 1070 1080 1050 1060 1070    1100 1110 1210 1170 1110 1110 1170 1170
    1220 1390 1950 1670 1190 1240 1450 1410    1520 1490 1560 1500 1490 1490 1540 1500
    1540 1530 1660 1570 1500 1530 1620 1570    1600 1750 2240 1960 1570 1630 1840 1750
     320  430  670  550  320  370  590  530     560  870 1510 1150  530  630 1000  890
    1110 1160 1290 1180 1120 1130 1240 1170    1190 1400 1840 1550 1180 1240 1480 1370
    1120 1140 1270 1210 1120 1120 1210 1200    1210 1370 1830 1570 1190 1230 1450 1400
    1540 1560 1700 1590 1510 1540 1640 1590    1590 1740 2140 1880 1560 1620 1830 1750
"""
TABLE_5 = np.array(TABLE_5.split(), float).reshape(20, 2, 4) / 1e4
TABLE_6_CASE_3 = np.array([1.24, 1.55, 1.76, 1.76])


def _one_run(case, seed, rows):
    """RMSEP and the sd of t-values by eq. 8 and eq. 9, (2 models, 4 analytes, 3)."""
    rng = np.random.default_rng(seed)
    train, test = (simulate_multiway(case, 30, rng=rng) for _ in range(2))
    new = simulate_multiway(case, rows, limits=(0, 10), rng=rng)
    out = np.full((2, 4, 3), np.nan)
    for (i, kind), j in ((own, j) for own in enumerate(("pls", "npls")) for j in range(4)):
        model = xpcv.fit(train.X, train.Y[:, j], 7, model=kind, center=False)
        count = model.evaluate(test.X, test.Y[:, j]).select("plateau")
        known = {"reference_variance": train.reference_variance}
        predicted = model.predict(new.X, count)
        errors = predicted - new.Y_true[:, j]
        out[i, j, 0] = np.sqrt(np.mean((predicted - new.Y[:, j]) ** 2))
        if train.x_variance is not None:
            more = {"x_variance": train.x_variance, "residual_variance": train.residual_variance}
            out[i, j, 1] = np.std(
                errors / model.standard_error(new.X, count, pseudo_rank=4, **known, **more)
            )
        out[i, j, 2] = np.std(
            errors / model.standard_error(new.X, count, residuals="training", **known)
        )
    return out


@cases(
    tiny=[(3, 1, 20)],
    quick=[(case, 5, 500) for case in (1, 3, 7)],
    full=[(case, 100, 2000) for case in range(1, 21)],
)
def test_standard_errors(race, case):
    number, runs, rows = case
    found = []

    def span(values):
        return "" if np.isnan(values).all() else f"{np.nanmin(values):.2f}-{np.nanmax(values):.2f}"

    def simulate():
        found.append(np.array([_one_run(number, seed, rows) for seed in range(runs)]))
        means, rmsep = (
            np.nanmean(found[0], axis=0),
            np.median(found[0][..., 0], axis=0) / TABLE_5[number - 1],
        )
        return [
            {
                "case": number,
                "tri, eq. 8": span(means[1, :, 1]),
                "tri, eq. 9": span(means[1, :, 2]),
                "unfold, eq. 8": span(means[0, :, 1]),
                "unfold, eq. 9": span(means[0, :, 2]),
                "eq. 9 negative": f"{np.isnan(found[0][..., 2]).mean():.0%}",
                "median RMSEP / Table 5": span(rmsep),
            }
        ]

    race.figures("standard errors", str(number), simulate)
    if race.size != "full":
        return
    unfold, tri = np.nanmean(found[0], axis=0)
    for numbers, values, low, high in (
        ((1, 2, 3, 7, 9, 10, 12), tri[:, 1], 0.93, 1.04),
        ((4,), tri[:, 1], 0.68, 0.97),
        ((1, 2, 3, 7, 9), tri[:, 2], 0.94, 1.11),
        ((3,), unfold[:, 1] / TABLE_6_CASE_3, 0.85, 1.15),
    ):
        assert number not in numbers or ((low <= values) & (values <= high)).all(), values


def _covered(interval, y):
    return (interval.low <= y) & (y <= interval.high)


@cases(
    tiny=[("simulated", 2), ("tecator", 0)],
    quick=[("simulated", 40), ("tecator", 0), ("dorrit", 0)],
    full=[("simulated", 400), ("tecator", 0), ("dorrit", 0)],
)
def test_coverage(race, case):
    """The share of held-out reference values inside 95% intervals."""
    name, runs = case

    def trials():
        """(response, model options, training X and y, count, groups, new X and y)."""
        if name == "simulated":
            for seed in range(runs):
                train, new = (
                    simulate_multiway(11, 50, rng=seed),
                    simulate_multiway(11, 500, rng=runs + seed),
                )
                yield (
                    "case 11",
                    "npls",
                    train.X,
                    train.Y[:, seed % 4],
                    4,
                    None,
                    new.X,
                    new.Y[:, seed % 4],
                )
        elif name == "tecator":
            own = load_tecator()
            # A test spectrum that repeats a training one is not held out.
            train, new = own.train, ~np.isin(own.groups, own.groups[own.train])
            for response, y in zip(own.names, own.Y.T):
                count = xpcv.cross_validate(
                    own.X[train], y[train], groups=own.groups[train]
                ).select()
                yield (
                    response,
                    "pls",
                    own.X[train],
                    y[train],
                    count,
                    own.groups[train],
                    own.X[new],
                    y[new],
                )
        else:
            own = real_data("dorrit")
            X = own["X"]
            for response, y in zip(own["y_names"], own["Y"].T):
                for train, new in map(data.pairs(np.arange(len(X)))[0], range(len(X))):
                    yield str(response), "npls", X[train], y[train], 4, None, X[new], y[new]

    def coverage():
        hits = collections.defaultdict(list)
        for response, kind, X, y, count, groups, new, truth in trials():
            folds = xpcv.cv_plus(X, y, count, model=kind, cv="loo", groups=groups)
            default = folds.model.prediction_interval(new)
            formula = folds.model.prediction_interval(new, residuals="training")
            hits[response].append(
                [
                    _covered(formula, truth),
                    _covered(folds.prediction_interval(new), truth),
                    _covered(default, truth),
                ]
            )
        rows = []
        for response, own in hits.items():
            formula, plus, default = np.concatenate(own, axis=1)
            shares = {"formula": formula, "held-out": default, "CV+": plus}
            rows.append(
                {"data": f"{name}, {response}", "held-out rows": len(plus)}
                | {k: f"{v.mean():.1%}" for k, v in shares.items()}
            )
        return rows

    rows = race.figures("coverage", name, coverage)
    if name == "simulated" and race.size == "full":
        assert all(93.5 <= float(rows[0][key][:-1]) <= 96.5 for key in ("formula", "CV+"))


def test_pv_sets_of_several_responses(race):
    def gaps():
        own = load_tecator()
        X, Y = own.X[own.train], own.Y[own.train]
        pv = xpcv.pv_set(X, Y, 20, scope="exact")
        ratios = pv.model.evaluate(pv.X, Y).rmsep / xpcv.cross_validate(X, Y, 20, cv=pv.folds).rmse
        parts = ((1, 2), (3, 10), (11, 20))
        return [
            {
                "components": f"{a} to {b}",
                "largest difference in RMSE": f"{np.abs(ratios[a : b + 1] - 1).max():.1%}",
            }
            for a, b in parts
        ]

    assert race.figures("pls2", "tecator", gaps)
