"""The simulated data of Camacho & Ferrer (2014) and of Faber & Bro (2002)."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._ground import checks
from .._ground.storage import public


def _mixtures(latent: int, *members: Any) -> np.ndarray:
    """A row of unit length for each tuple of latent variables, mixing them equally."""
    rows = np.zeros((len(members), latent))
    for row, positions in zip(rows, members):
        row[list(positions)] = len(positions) ** -0.5
    return rows


def _pca_mixing(data_set: int) -> np.ndarray:
    """(variables, latent variables), from the paper's Table 1."""
    pairs = itertools.combinations
    if data_set == 1:
        shares = [(i / 5, 1 - i / 5, 0.0, 0.0) for i in range(1, 6)]
        shares += [(0.5, i / 10 - 0.5, 1 - i / 10, 0) for i in range(6, 10)]
        return np.sqrt([*shares, np.array([0.01, 0.01, 0.01, 1]) / 1.03])
    if data_set == 2:
        return _mixtures(8, *pairs(range(4), 2), *pairs(range(4, 7), 2), (7,))
    if data_set == 3:
        return _mixtures(12, *pairs(range(12), 1), *pairs(range(6), 2))
    return _mixtures(15, *pairs(range(10), 2), (10,), (11,), (10, 12), (11, 13), (14,))


def simulate_pca(
    data_set: int, noise: float = 0.05, *, n_samples: int = 100, rng: Any = 0
) -> np.ndarray:
    """One of Camacho & Ferrer's four data sets, (n_samples, variables).

    Parameters
    ----------
    data_set : {1, 2, 3, 4}
        With 4, 8, 12 and 15 latent variables behind 10, 10, 27 and 50 observed ones.
    noise : float, default 0.05
        The variance of the noise over that of the signal; the paper uses 0.05 to 0.25. Every
        variable has variance 1 with its noise.
    """
    mixing = _pca_mixing(checks.count("data_set", data_set, 1, 4))
    noise, n = checks.non_negative("noise", noise), checks.count("n_samples", n_samples)
    rng = checks.generator(rng)
    clean = rng.standard_normal((n, mixing.shape[1])) @ mixing.T
    return (clean + np.sqrt(noise) * rng.standard_normal(clean.shape)) / np.sqrt(1 + noise)


@public("xpcv.datasets")
@dataclass(frozen=True, eq=False)
class MultiwaySimulation:
    """Mixtures of adenine, cytidine, guanine and uracil, as elution time by wavelength.

    Attributes
    ----------
    X : array (n, 20, 36)
    Y : array (n, 4)
        The reference values, with their measurement error.
    Y_true : array (n, 4)
    x_variance : float or None
        Of the noise in X; None where the noise is proportional to the signal.
    residual_variance, reference_variance : float
    """

    X: np.ndarray
    Y: np.ndarray
    Y_true: np.ndarray
    x_variance: float | None
    residual_variance: float
    reference_variance: float


# The paper's Table 2: sd of the residual, of the reference error, and of the noise in X. From
# case 13 on the last is a share of the signal.
_Y_NOISE = ((0.0, 0.0), (0.0, 0.1), (0.1, 0.0), (0.1, 0.1))
_CASES = [
    *((*y, x) for y in _Y_NOISE for x in (0.0 if any(y) else 0.01, 0.05, 0.1)),
    *((*y, x) for y in _Y_NOISE for x in (0.03, 0.05)),
]
# The paper's measured spectra are not public. These sums of Gaussian bands (height, centre and
# width in nm) give regression vectors with the lengths of its Table 3.
_SPECTRA = (
    (0.274, ((1, 257, 14), (0.9, 205, 10))),
    (0.249, ((1, 280, 16), (0.75, 212, 11))),
    (0.229, ((1, 254, 12), (0.6, 279, 11), (0.9, 205, 12))),
    (0.289, ((1, 262, 13), (0.9, 205, 13))),
)


def _band(axis: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((axis - centre) / width) ** 2)


def simulate_multiway(
    case: int, n_samples: int = 30, *, limits: tuple[float, float] = (1, 9), rng: Any = 0
) -> MultiwaySimulation:
    """Faber & Bro's four-component, three-way calibration data. Its models have no intercept.

    Parameters
    ----------
    case : int
        One of the 20 noise settings of the paper's Table 2, or 0 for no noise.
    n_samples : int, default 30
    limits : (float, float), default (1, 9)
        Of the uniform concentrations. The paper's prediction sets use (0, 10).
    """
    case, n = checks.count("case", case, 0, len(_CASES)), checks.count("n_samples", n_samples)
    residual, reference, noise = _CASES[case - 1] if case else (0.0, 0.0, 0.0)
    rng, wavelengths = checks.generator(rng), np.arange(220, 291, 2)
    profiles = [_band(np.arange(1, 21), centre, 5) for centre in (3, 8, 13, 18)]
    spectra = [
        size * sum(h * _band(wavelengths, c, w) for h, c, w in bands) for size, bands in _SPECTRA
    ]
    amounts = rng.uniform(*limits, (n, 4))
    X = np.tensordot(amounts, np.einsum("mj,mk->mjk", profiles, spectra), 1)
    proportional = case > 12
    X += noise * rng.standard_normal(X.shape) * (X if proportional else 1)
    true = amounts + residual * rng.standard_normal(amounts.shape)
    measured = true + reference * rng.standard_normal(amounts.shape)
    x_variance = None if proportional else noise**2
    return MultiwaySimulation(X, measured, true, x_variance, residual**2, reference**2)
