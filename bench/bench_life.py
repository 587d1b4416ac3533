"""How often a check is right, and what a correction or a transfer leaves."""

import numpy as np

from tests import rates
from xpcv.preprocess import SavitzkyGolay

from . import data
from .cases import cases

DESIGNS = ("normal", "heavy tails", "many new", "triplicates")
WAYS = ("bias", "slope", "offset", "pds")


@cases(
    tiny=[(DESIGNS[0], 2)],
    quick=[(design, 20) for design in DESIGNS],
    full=[(design, 1000) for design in DESIGNS],
)
def test_verdicts(race, case):
    design, draws = case

    def rows():
        trials = [rates.checked(np.random.default_rng(seed), design) for seed in range(draws)]
        alarms, found = np.mean(trials, axis=0)
        shares = {"sound checks that fail": alarms, "new instruments that do": found}
        return [{"case": design, "draws": draws} | {k: f"{v:.1%}" for k, v in shares.items()}]

    race.figures("verdicts", design, rows)


def _of_corn(how, draws):
    corn = data.arrays("corn_instruments")
    return [
        rates.moved(np.random.default_rng(seed), corn["m5"], corn[other], y, how, step)
        for step in [SavitzkyGolay(15, 2, 1)]
        for other in ("mp5", "mp6")
        for y in corn["Y"].T
        for seed in range(draws)
    ]


def _of_simulated(how, draws, columns):
    def trial(rng):
        X, y = data.smooth(160, columns, 1e-3, rng.integers(1000))
        return rates.moved(rng, X, rates.second_instrument(X, rng), y, how)

    return [trial(np.random.default_rng(seed)) for seed in range(8 * draws)]


@cases(
    tiny=[(40, "pds", 1)],
    quick=[("corn", how, 1) for how in WAYS],
    full=[("corn", how, 25) for how in WAYS]
    + [(columns, how, 25) for columns in (700, 300) for how in WAYS[2:]],
)
def test_adjustments(race, case):
    source, how, draws = case

    def rows():
        is_real = source == "corn"
        trials = np.array(_of_corn(how, draws) if is_real else _of_simulated(how, draws, source))
        before, after = np.exp(np.log(trials[:, :2]).mean(axis=0))
        shares = zip(("covered", "flagged", "band flagged"), trials[:, 2:].mean(axis=0))
        row = {"data": source if is_real else f"smooth, {source} columns", "by": how}
        return [row | {"RMSEP before": before, "after": after} | {k: f"{v:.1%}" for k, v in shares}]

    race.figures("adjustments", f"{source}, {how}", rows)
