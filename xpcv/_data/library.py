"""A simulated spectral library, in which no one linear model fits all samples."""

from typing import Any

import numpy as np

from .._ground import checks

_BANDS = 30


def simulate_library(
    n_samples: int = 1000, n_variables: int = 200, *, rng: Any = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Spectra X (n, p) of thirty overlapping bands, and y (n,) whose relation to the smaller bands
    changes with the two largest, as that of carbon does with the kind of soil.

    The noise in y has an sd of 0.05, and y itself one of about 1.
    """
    n, p = checks.count("n_samples", n_samples), checks.count("n_variables", n_variables)
    shapes, rng = np.random.default_rng(0).random((2, _BANDS, 1)), checks.generator(rng)
    bands = np.exp(-(((np.linspace(0, 1, p) - shapes[0]) / (0.02 + 0.1 * shapes[1])) ** 2))
    amounts = rng.random((n, _BANDS))
    X = (amounts * 0.7 ** np.arange(_BANDS)) @ bands + 1 + 1e-3 * rng.standard_normal((n, p))
    first, second, *smaller = 2 * amounts.T - 1
    y = 3 + first + np.cos(3 * first) * smaller[0] + (1 + 1.5 * second) * smaller[1] + second**2
    return X, y + 0.05 * rng.standard_normal(n)
