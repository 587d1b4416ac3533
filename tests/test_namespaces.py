"""The routes around NumPy's slow spots give NumPy's own answers."""

import numpy as np
import pytest

from xpcv._ground.namespaces import namespace

xp = namespace("numpy")


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("left", "right"),
    [
        ((40, 1, 10, 1), (40, 1, 1, 50)),
        ((20, 3, 8, 1), (20, 1, 1, 7)),
        ((40, 1, 10, 1), (40, 1, 1, 300)),
        ((300, 1, 1, 1), (300, 1, 1, 5)),
        ((40, 10, 5), (40, 1, 5)),
        ((40, 10, 1), (40, 10, 5)),
        ((300, 1), (5,)),
    ],
)
def test_multiply(left, right, dtype):
    rng = np.random.default_rng(0)
    left, right = (rng.normal(size=shape).astype(dtype) for shape in (left, right))
    np.testing.assert_array_equal(xp.multiply(left, right), left * right, strict=True)


@pytest.mark.parametrize("keepdims", [False, True])
@pytest.mark.parametrize("axis", [-1, 0, (1, 2), None])
@pytest.mark.parametrize("shape", [(30, 20, 10), (30, 20, 40), (3, 2, 10)])
def test_max(shape, axis, keepdims):
    x = np.random.default_rng(0).normal(size=shape)
    x[1, 1, 1] = np.nan
    expected = np.max(x, axis=axis, keepdims=keepdims)
    np.testing.assert_array_equal(xp.max(x, axis=axis, keepdims=keepdims), expected, strict=True)
