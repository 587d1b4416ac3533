"""Estimating cells of a row from its other cells, with a PCA model (Camacho & Ferrer 2014).

P (A, p) holds unit loadings, L their eigenvalues and S the training cross-product. For the
missing set h, ``overlap`` = P_h P_h' is A x A however many cells are missing, and the trimmed
scores are those of the row with zeros in h. Every method estimates scores, and from them x_h.
"""

from .._ground.libraries import Array, Namespace
from .linalg import epsilon, identity, reciprocal, root

IMPUTATIONS = ("tri", "iterative", "pmp", "tsr")
# A direction with less than this many rounding errors outside h counts as wholly inside it.
_CAPTURED = 1e3


def _geometric(xp: Namespace, outside: Array, steps: int | None) -> Array:
    """The sum of ``(1 - outside)**i`` for i < steps. Where the iteration has nothing to go on it
    stays at its start, zero."""
    inverse = reciprocal(xp, outside, outside > _CAPTURED * epsilon(xp, outside))
    return inverse if steps is None else inverse * (1 - (1 - outside) ** steps)


def estimate_scores(
    xp: Namespace,
    method: str,
    trimmed: Array,
    overlap: Array,
    eigenvalues: Array,
    observed_gram: Array,
    steps: int | None,
) -> Array:
    """Scores (..., m, A) from trimmed scores (..., m, A).

    TSR also needs ``eigenvalues`` (..., 1, A) and ``observed_gram`` = P_o S_oo P_o' (..., A, A)
    for the observed set o.
    """
    if method == "tri":
        return trimmed
    outside = identity(xp, overlap, overlap.shape[-1]) - overlap
    if method != "tsr":
        values, vectors = xp.linalg.eigh(outside)
        return (trimmed @ vectors) * _geometric(xp, values, steps)[..., None, :] @ vectors.mT
    # The regression of the true scores on the trimmed ones, in units of each score's sd.
    inverse = reciprocal(xp, root(xp, eigenvalues))
    values, vectors = xp.linalg.eigh(observed_gram * inverse * inverse.mT)
    keep = values > 16 * epsilon(xp, values) * (1 + values[..., -1:])
    solved = ((trimmed * inverse) @ vectors) * reciprocal(xp, values, keep)[..., None, :]
    return ((solved @ vectors.mT) * inverse) @ outside * eigenvalues


def _squares(xp: Namespace, errors: Array, weights: Array) -> Array:
    """Weighted sums over the rows of errors (..., m, width), with weights (..., m, 1)."""
    return xp.sum(errors * errors * weights, axis=-2)


def press_by_cell(
    xp: Namespace,
    method: str,
    x: Array,
    weights: Array,
    loadings: Array,
    eigenvalues: Array,
    column_squares: Array,
    steps: int | None,
) -> Array:
    """PRESS (S, A + 1, p) when one variable at a time is left out of rows x (S, m, p).

    With alpha = |P_j|**2, each error is a blend of the residual r and x. All terms are running
    sums over the components. ``weights`` is (S, m, 1); ``column_squares`` (S, 1, p) is diag(S).
    """
    scores = x @ loadings.mT  # (S, m, A)
    inverse = reciprocal(xp, eigenvalues)
    r, rho = x, column_squares
    alpha = gamma = g = 0 * loadings[:, :1, :]
    out = [_squares(xp, x, weights)]
    for a in range(loadings.shape[1]):
        loading = loadings[:, a : a + 1, :]
        explained = scores[..., a : a + 1] * loading
        squares = loading * loading
        r, alpha = r - explained, alpha + squares
        if method == "rkf":
            error = r
        elif method == "tri":
            error = r + alpha * x
        elif method == "cekf":
            error = r + (alpha / 2) * x
        elif method == "cekf-meda":
            error = r + (alpha / (1 + alpha)) * x
        elif method == "tsr":
            share = inverse[:, a : a + 1, None]
            rho = rho - squares * eigenvalues[:, a : a + 1, None]
            gamma, g = gamma + squares * share, g + explained * share
            outside, noise = 1 - alpha, xp.abs(rho) * gamma
            informed = outside > _CAPTURED * epsilon(xp, x)
            scale = reciprocal(xp, outside * outside + noise, informed)
            error = (outside + noise) * scale * r + alpha * xp.abs(rho) * scale * g
            # At alpha = 1 this tends to the residual of a regression on the other variables.
            error = xp.where(informed, error, g * reciprocal(xp, gamma))
        else:
            gain = _geometric(xp, 1 - alpha, steps)
            error = gain * r + (1 - gain * (1 - alpha)) * x
        out.append(_squares(xp, error, weights))
    return xp.stack(out, axis=1)


def press_by_group(
    xp: Namespace,
    method: str,
    x: Array,
    weights: Array,
    loadings: Array,
    eigenvalues: Array,
    factor: Array,
    steps: int | None,
) -> Array:
    """PRESS (S, A + 1, H, width) when each of H groups of variables is left out in turn.

    The variables of x (S, H, m, width), ``loadings`` (S, H, A, width) and ``factor``
    (S, H, ., width; its cross-product is S) are gathered by group and padded with zeros.
    """
    weights = weights[:, None, ...]
    by_group = x @ loadings.mT  # (S, H, m, A) each group's part of the scores
    scores = xp.sum(by_group, axis=1, keepdims=True)
    overlaps = loadings @ loadings.mT
    gram = overlaps
    if method == "tsr":
        observed = factor @ loadings.mT
        observed = xp.sum(observed, axis=1, keepdims=True) - observed
        gram = observed.mT @ observed
    out = [_squares(xp, x, weights)]
    for a in range(1, loadings.shape[2] + 1):
        t, part, overlap = scores[..., :a], by_group[..., :a], overlaps[..., :a, :a]
        if method == "cekf":
            t = t - part / 2
        elif method == "cekf-meda":
            t = t - part @ xp.linalg.inv(identity(xp, x, a) + overlap)
        else:
            values = eigenvalues[:, None, None, :a]
            t = estimate_scores(xp, method, t - part, overlap, values, gram[..., :a, :a], steps)
        out.append(_squares(xp, x - t @ loadings[..., :a, :], weights))
    return xp.stack(out, axis=1)
