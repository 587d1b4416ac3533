"""Steps that make each column of a few neighbouring ones. Many go in one matrix product."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._ground import tuning
from .._ground.libraries import Array
from .._ground.runtime import Runtime
from .axis import Axis
from .base import Given, Made, Step


class Band(NamedTuple):
    """Result j is ``taps[pattern[j]]`` times the columns ``order[first[j]:]``."""

    order: np.ndarray  # (p,)
    first: np.ndarray  # (q,)
    pattern: np.ndarray  # (q,)
    taps: np.ndarray  # (., w)
    places: np.ndarray  # (q,) of the results among the new columns


def products(x: Array, bands: Sequence[Band], runtime: Runtime) -> Array:
    """(F, n, q) of rows (n, p) or (F, n, p), by F bands that have the same order and places.

    The results come in runs, each a small dense product with the columns that it needs.
    """
    xp, (order, *_, places), q = runtime.xp, bands[0], len(bands[0].first)
    run = min(q, tuning.BAND_RUN)
    runs, block = -(-q // run), np.arange(q) // run
    starts = np.minimum.reduceat(
        np.min([band.first for band in bands], axis=0), np.arange(0, q, run)
    )
    width = max(int((band.first - starts[block]).max()) + band.taps.shape[1] for band in bands)
    matrices = np.zeros((len(bands), runs, run, width))
    for matrix, band in zip(matrices, bands):
        cells = (np.arange(q) * width + band.first - starts[block])[:, None]
        matrix.ravel()[cells + np.arange(band.taps.shape[1])] = band.taps[band.pattern]
    needed = order[np.minimum(starts[:, None] + np.arange(width), len(order) - 1)]
    windows = xp.take(x, runtime.index(needed.ravel()), axis=x.ndim - 1)
    windows = xp.reshape(windows, (-1, x.shape[-2], runs, width))
    out = xp.permute_dims(windows, (0, 2, 1, 3)) @ runtime.array(matrices).mT
    out = xp.reshape(xp.permute_dims(out, (0, 2, 1, 3)), (*out.shape[:3:2], -1))
    if (places == np.arange(q)).all():
        return out[..., :q]
    return xp.take(out, runtime.index(np.argsort(places)), axis=2)


class Banded(Step):
    _is_linear = _takes_pairs = True

    @abc.abstractmethod
    def _band(self, axis: Axis) -> Band: ...

    def _apply(self, x: Array, given: Given) -> Made:
        band, runtime = self._band(given.axis), given.runtime

        def times(rows: Array, band: Band) -> Array:
            return runtime.xp.reshape(products(rows, [band], runtime), (*x.shape[:-1], -1))

        return Made(times(x, band), lambda: times(abs(x), band._replace(taps=abs(band.taps))))
