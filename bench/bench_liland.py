"""Liland et al. (2020) on their uniform data: Tables 1 and 2, Figures 1 to 3, PLS2 and PCR."""

import functools
import itertools

import numpy as np

import xpcv
from xpcv._ground.libraries import to_host

from . import baselines, data, peers, timing
from .cases import cases, describe, work

BASELINES = {
    "NIPALS": baselines.nipals,
    "bidiag2": baselines.bidiag2,
    "PKPLS": baselines.pkpls,
    "PKPLS with lookups": baselines.lookups,
}


def grid(rows, columns, counts):
    """Table 1, less the counts that ten variables cannot hold."""
    return [
        case for case in itertools.product(("loo", 10), rows, columns, counts) if case[3] <= case[2]
    ]


@cases(
    tiny=grid([50], [10], [2]),
    quick=grid([50, 500], [10, 1000], [1, 10]),
    full=grid([50, 100, 500], [10, 100, 1000, 10_000], [1, 2, 3, 5, 10, 15, 20]),
)
def test_table_1(race, case):
    cv, n, p, count = case
    X, y = data.uniform(n, p)
    X, labels, seconds = race.host(X), data.fold_labels(n, cv), min(race.seconds, 0.06)
    run = functools.partial(xpcv.cross_validate, race.put(X), y, count, cv=labels)
    result = race.ours(
        "grid",
        describe(n, p, cv),
        run,
        work(n, p, count, labels.max() + 1),
        seconds=2 * seconds,
        cell=case,
    )
    expected = to_host(result.predictions)
    loop = functools.partial(timing.by_folds, X, y, count, *data.pairs(labels), expected, seconds)
    others = {name: loop(own) for name, own in BASELINES.items()}
    race.against(
        others
        | peers.time_peers(X, y, count, labels, expected, seconds / 4, with_r=race.size == "full"),
        strict=False,
    )


@cases(
    tiny=[(40, 300, "10-fold"), (40, 300, "10 x 9 double CV")],
    quick=[
        (500, 100_000, "10-fold"),
        (500, 100_000, "leave-one-out"),
        (500, 100_000, "10 x 9 double CV"),
    ],
)
def test_table_2(race, case):
    """The time over that of one model fitted to all rows. Double CV includes its final model."""
    n, p, name = case
    X, y = data.uniform(n, p)
    X, labels = race.host(X), data.fold_labels(n, "loo" if name == "leave-one-out" else 10)
    on_device, models = race.put(X), labels.max() + 1
    run = functools.partial(xpcv.cross_validate, on_device, y, 20, cv=labels)
    if "double" in name:
        run = functools.partial(
            xpcv.repeated_double_cv, on_device, y, 20, outer=labels[None], inner="reuse", rule="min"
        )
        models = 55
    result = race.ours(
        "table 2", f"{name}, {n:,} x {p:,}", run, work(n, p, 20, models), seconds=3 * race.seconds
    )
    kernel = timing.whole(lambda: race.machine.wait(on_device @ on_device.T), 5 * race.seconds)
    race.against({"one X @ X.T": kernel}, as_time=True)
    expected = to_host(result.predictions).reshape(21, n)
    pair = data.pairs(data.fold_labels(n, "loo"))[0] if models == n else data.pairs(labels)[0]
    for single in (
        (baselines.nipals, baselines.pkpls) if race.size != "quick" else (baselines.pkpls,)
    ):
        one = timing.by_folds(X, y, 20, pair, 1, expected, race.seconds, single)
        # It left a fold out, and is scaled to all rows by its own order in n.
        growth = (n / len(pair(0)[0])) ** (1 if single is baselines.nipals else 2)
        name = "one NIPALS fit" if single is baselines.nipals else "one PKPLS fit"
        race.against(
            {name: timing.Timing(one.seconds * growth, one.error, growth > 1.01)}, rival=False
        )


@cases(
    tiny=[(30, 40, "pls", 3), (30, 40, "pcr", 1)],
    quick=[(100, 1000, "pls", 10), (100, 1000, "pcr", 1)],
    full=[
        (n, p, *kind)
        for kind in (("pls", 10), ("pcr", 1))
        for n, p in ((100, 100), (100, 1000), (100, 10_000), (500, 1000))
    ],
)
def test_several_responses_and_pcr(race, case):
    n, p, model, r = case
    X, y = data.uniform(n, p, r if r > 1 else None)
    X, labels = race.host(X), np.arange(n)
    run = functools.partial(xpcv.cross_validate, race.put(X), y, 20, model=model, cv="loo")
    name = "PCR" if model == "pcr" else f"PLS2 of {r} responses"
    expected = to_host(race.ours("liland", f"{name}, {describe(n, p, 'loo')}", run).predictions)
    others = {"one SVD a fold": baselines.pcr_by_svd, "one eigh a fold": baselines.pcr_by_kernel}
    if model == "pls":
        others = {name: own for name, own in BASELINES.items() if name != "bidiag2"} | {
            "ikpls loop": peers.ikpls_fit(1)
        }
    loop = functools.partial(
        timing.by_folds, X, y, 20, *data.pairs(labels), expected, race.seconds / 2
    )
    race.against({name: loop(own) for name, own in others.items()}, strict=False)


@cases(tiny=[(1, 1, 3)], quick=[(1, 2, 50), (10, 2, 50)], full=[(1, 100, 50), (10, 100, 50)])
def test_figure_3(race, case):
    """Differences from NIPALS in leave-one-out predictions on 100 x 1,000, by component."""
    r, draws, count = case

    def differences():
        found = {"xpcv": [], "PKPLS with lookups": []}
        for seed in range(draws):
            X, y = data.uniform(100, 1000, r if r > 1 else None, seed)
            ours = to_host(
                xpcv.cross_validate(race.machine.put(X), y, count, cv="loo").predictions
            )[1:]
            nipals, lookups = baselines.nipals(X, y, count), baselines.lookups(X, y, count)
            for train, test in map(data.pairs(np.arange(100))[0], range(5)):
                exact = nipals(train, test)
                for name, own in (
                    ("xpcv", ours[:, test]),
                    ("PKPLS with lookups", lookups(train, test)),
                ):
                    found[name].append(np.abs(own - exact).reshape(count, -1).max(axis=1) / y.std())
        return [
            {
                "name": name,
                "responses": r,
                "draws": draws,
                "quantiles": np.quantile(own, [0.05, 0.5, 0.95], axis=0).tolist(),
                "largest": float(np.max(own)),
            }
            for name, own in found.items()
        ]

    rows = race.figures("accuracy", f"{r} responses", differences)
    assert rows[0]["largest"] < (1e-8 if race.machine.dtype == "float64" else 5e-3)
