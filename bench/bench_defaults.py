"""How often each default figure is right."""

import functools

import numpy as np
import pytest

from tests import rates
from xpcv import selectors

from . import data
from .cases import cases


def precise(n, fanning=0.0, parts=4):
    return lambda rng: rates.precise(rng, n, fanning)[:parts]


def real(name, n, parts=4):
    def draw(rng):
        if name not in data.real_names():
            pytest.skip("XPCV_REFERENCE does not name the folder of reference data")
        return split()(rng)[:parts]

    split = functools.cache(lambda: rates.real_split(*data.real(name), n))
    return draw


def shares(*names):
    return lambda found: "; ".join(f"{name} {found[name]:.1%}" for name in names or found)


def ratios(found):
    return "; ".join(f"{name} {value:.2f}" for name, value in found.items())


def rmse_bias(found):
    quoted, chooser = (found[name] / found["truth"] - 1 for name in ("quoted", "chooser"))
    return f"bias {quoted:+.1%} ({chooser:+.1%}); interval covers {found['covers']:.0%}"


def class_bias(found):
    bias, chooser, area = (100 * found[name] for name in ("bias", "chooser", "AUC bias"))
    return (
        f"bias {bias:+.1f} ({chooser:+.1f}); interval covers {found['covers']:.0%}; AUC bias "
        f"{area:+.1f}; its interval covers {found['AUC covers']:.0%}"
    )


def width(found):
    return f"covers {found['covers']:.1%}; half-width {found['half-width']:.1f} RMSECVs"


# Each figure: its trial, the draws, how to print it, and the cases with their arguments.
FIGURES = {
    "RMSECV over sd(y) of noise in triplicate": (
        rates.replicates,
        100,
        ratios,
        {"repeated ids": ["ids"], "equal references": ["references"]},
    ),
    "RMSEP that `fit` quotes": (
        rates.quoted_rmse,
        300,
        rmse_bias,
        {"30 rows of noise": [30, 0]} | {f"{n} rows": [n, 0.9] for n in (30, 60, 200)},
    ),
    "Balanced error that `fit` quotes, in points": (
        rates.quoted_classes,
        300,
        class_bias,
        {"15 + 15 of noise": [30, 0, 0.5], "15 + 15": [30, 0.9, 0.5]}
        | {"30 + 30": [60, 0.9, 0.5], "90 + 10": [100, 0.9, 0.1]},
    ),
    "RMSEP over that of the best count": (rates.default_count, 200, ratios, {"60 rows": []}),
    "A rare class": (rates.rare_class, 200, shares(), {"90 + 10": []}),
    "95% intervals after a search": (
        rates.selected,
        100,
        shares(),
        {name: [getattr(selectors, name)()] for name in ("CARS", "Eliminate", "UVE")},
    ),
    "Clean sets with an outlier; new rows outside": (
        rates.clean_set,
        1000,
        shares("alarm", "outside"),
        {f"{n} rows": [n] for n in (30, 60, 200)}
        | {f"{n} rows, error growing with y": [n, 0.3] for n in (30, 60, 200)},
    ),
    "Wrong references among 30 rows": (
        rates.wrong_references,
        1000,
        shares(),
        {"one": [30, 1], "three": [30, 3]}
        | {"one, error growing with y": [30, 1, 0.3], "three, error growing with y": [30, 3, 0.3]},
    ),
    "Outliers found; drift flagged beside one": (
        rates.spoilt_set,
        100,
        shares(),
        {f"{n} rows": [precise(n, parts=3)] for n in (30, 200)}
        | {"gasoline": [real("gasoline", 40, 3)], "Tecator": [real("tecator", 120, 3)]},
    ),
    "Permutations with p ≤ 0.05": (
        rates.permuted,
        2000,
        shares(),
        {"pairs, no effect": ["paired", 0], "pairs, an effect": ["paired", 0.3]}
        | {"subjects as folds, no effect": ["folds", 0], "uneven groups, no effect": ["uneven", 0]},
    ),
    "`compare` with p < 0.05": (
        rates.compared,
        500,
        shares(),
        {f"equal models, {own}": [own] for own in ("rows", "triplicates", "classes", "unshared")}
        | {"30% less signal": ["rows", 0.7]},
    ),
    "AUC of the OPLS-DA score plot": (
        rates.plotted_scores,
        200,
        ratios,
        {"noise": ["opls", 2, 0], "real classes": ["opls", 2, 4]},
    ),
    "95% intervals by level": (
        rates.by_level,
        200,
        shares(),
        {"error growing with y": [precise(60, 0.3), 3], "Tecator": [real("tecator", 120), 12]},
    ),
    "95% intervals with gaps": (
        rates.with_gaps,
        100,
        shares(),
        {f"gasoline, {own:.0%} missing": [real("gasoline", 40), 4, own] for own in (0.25, 0.75)}
        | {"Tecator, 75% missing": [real("tecator", 120), 12, 0.75]},
    ),
    "95% intervals for a new group": (
        rates.few_groups,
        500,
        width,
        {f"{count} groups, 3 sds apart": [count, 3] for count in (2, 3, 5)},
    ),
}


@cases(
    tiny=[(name, 0.0) for name in list(FIGURES)[:2]],
    quick=[(name, 0.02) for name in FIGURES],
    full=[(name, 1.0) for name in FIGURES],
)
def test_defaults(race, case):
    trial, draws, describe, by_case = FIGURES[case[0]]
    draws = max(int(np.ceil(draws * case[1])), 1)

    def rows():
        return [
            {"figure": case[0], "case": name, "draws": draws}
            | {"measured": describe(rates.means(trial, draws, *arguments))}
            for name, arguments in by_case.items()
        ]

    race.figures("defaults", case[0], rows)
