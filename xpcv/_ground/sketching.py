"""The random numbers that sketches of a matrix are made with."""

import functools

import numpy as np


@functools.lru_cache(maxsize=4)
def _random_numbers(count: int, dtype: np.dtype) -> np.ndarray:
    return np.random.default_rng(0).random(count, dtype) - 0.5


def random_mixing(rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
    """The same random matrix in every call, so that results repeat."""
    size = rows * columns
    return _random_numbers(1 << size.bit_length(), dtype)[:size].reshape(rows, columns)
