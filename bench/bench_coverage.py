"""How often intervals cover, and limits reject, rows that the model never saw."""

import warnings

import numpy as np
import pytest

import xpcv
from tests import populations

from . import data
from .cases import cases

REAL = ("corn", "gasoline", "glucose", "pac", "sugar", "tecator")


def real_draw(name):
    """Random fifths as new rows. Rows that repeat one another stay on one side."""
    if name not in data.real_names():
        pytest.skip("XPCV_REFERENCE does not name the folder of reference data")
    X, y = data.real(name)
    groups = np.unique(X, axis=0, return_inverse=True)[1]

    def draw(seed):
        new = np.random.default_rng(seed).permutation(groups.max() + 1)[groups] % 5 == 0
        return populations.Draw(X[~new], y[~new], X[new], y[new], {"groups": groups[~new]})

    return draw


@cases(
    tiny=[("tecator", 1), ("weighted", 1)],
    quick=[(name, 10) for name in (*REAL, *populations.SIMULATED)],
    full=[(name, 100) for name in (*REAL, *populations.SIMULATED)],
)
def test_coverage(race, case):
    name, draws = case
    draw = real_draw(name) if name in REAL else populations.SIMULATED[name]

    def rates():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xpcv.RankWarning)
            found = np.mean([populations.rates(draw(seed)) for seed in range(draws)], axis=0)
        columns = ("covered", "outside", "flagged", "covered, training", "outside, training")
        row = {"data": name, "components": round(found[0], 1)}
        return [row | {column: f"{rate:.1%}" for column, rate in zip(columns, found[1:])}]

    race.figures("held out", name, rates)
