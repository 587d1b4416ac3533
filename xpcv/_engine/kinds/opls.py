"""OPLS (Trygg & Wold 2002). It predicts as PLS does, so only its fitted model differs: that splits
the same components into one predictive one, and others that are orthogonal to y."""

from typing import Any, NamedTuple

from ..._ground.libraries import Array, Namespace
from ..._ground.spelling import spelt
from ..linalg import reciprocal, unit
from .pls import PLS


class OPLS(PLS):
    name = "opls"
    orthogonalises = True
    has_pv_set = False

    def configured(self, keep: Any, keep_y: Any, p: int, r: int, classes: bool) -> "OPLS":
        super().configured(keep, keep_y, p, r, classes)
        if r > 1 + classes:
            raise ValueError(
                f"{spelt('model', 'opls')} takes one response or two classes, but y has {r} "
                f"{'classes' if classes else 'responses'}; use {spelt('model', 'pls')}, or fit one "
                "at a time."
            )
        return self


class Stages(NamedTuple):
    """Row a of each is for the stage that has a orthogonal components before it."""

    weights: Array  # (A, p) of unit length
    loadings: Array  # (A, p)
    scores: Array  # (A, k)
    covered: Array  # (A, p) the scores' sum of squares over each column's observed cells


def stages(
    xp: Namespace, E: Array, observed: Array, weights: Array, y: Array, count: int, fixed: Array
) -> tuple[Stages, Stages]:
    """The predictive and the orthogonal component of each stage, with slopes in place of products
    where E (k, p) has gaps. Its rows have ``weights`` (k,), and it is zero where not ``observed``.

    If it is a model's loadings, which stand for all rows, their first weights must be ``fixed``.
    """

    def slope(v: Array) -> tuple[Array, Array]:
        covered = (weights * v * v) @ observed
        return ((weights * v) @ E) * reciprocal(xp, covered), covered

    def component(w: Array) -> tuple[Array, ...]:
        t = (E @ w) * reciprocal(xp, observed @ (w * w))
        loading, covered = slope(t)
        return w, loading, t, covered

    predictive, orthogonal = [], []
    for _ in range(count):
        predictive.append(component(unit(xp, slope(y)[0]) if fixed is None else fixed))
        w, loading = predictive[-1][:2]
        rest = loading - xp.vecdot(w, loading) * w
        is_real = xp.vecdot(rest, rest) > 1e-24 * xp.vecdot(loading, loading)
        orthogonal.append(component(xp.where(is_real, unit(xp, rest), 0.0)))
        E = E - orthogonal[-1][2][:, None] * orthogonal[-1][1] * observed
    first, second = (
        Stages(*map(xp.stack, zip(*by_stage))) for by_stage in (predictive, orthogonal)
    )
    return first, second
