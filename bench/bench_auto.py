"""``method="auto"`` against the fastest form that is accurate."""

import functools
import itertools

import xpcv
from xpcv._ground.libraries import to_host

from . import data, timing
from .cases import cases, describe

SHAPES = [
    *itertools.product((50, 100, 500), (10, 100, 1000, 10_000)),
    (2000, 50),
    (2000, 500),
    (20_000, 200),
]


@cases(
    tiny=[("uniform", 50, 10, 10, 2)],
    quick=[("smooth", n, p, cv, 10) for n, p in ((100, 1000), (500, 100)) for cv in ("loo", 10)],
    full=[
        (kind, n, p, cv, count)
        for kind, counts in (("uniform", (1, 5, 20)), ("smooth", (20,)))
        for n, p in SHAPES
        for cv in ("loo", 10)
        for count in counts
    ],
)
def test_auto(race, case):
    kind, n, p, cv, count = case
    X, y = getattr(data, kind)(n, p)
    count, models = min(count, p), n if cv == "loo" else cv
    run = functools.partial(xpcv.cross_validate, race.put(X), y, count, cv=cv)
    label = f"{kind}, {describe(n, p, cv)}, {count} components"
    expected = to_host(race.ours("auto", label, run, memory=False, seconds=0.1).predictions)
    hopeless = {
        "kernel": n > 2000 or n * n * models > 1e9,
        "covariance": p > 1000 or p > 5 * n,
        "factor": n * min(n, p) * models > 1e9,
    }
    found = {}
    for method in (name for name in hopeless if not hopeless[name]):
        try:
            run(method=method)
        except xpcv.AccuracyWarning:
            continue
        if race.size != "tiny":
            timing.settle()
        found[method] = timing.whole(
            functools.partial(run, method=method),
            min(race.seconds, 0.2),
            lambda own: timing.difference(own.predictions, expected, y.std()),
        )
    race.against(found, as_time=True)
