"""Each of CuPy's kernels against its primitive's Array API body, which NumPy runs in float64."""

import numpy as np
import pytest

from xpcv._engine.recurrence import deflated
from xpcv._engine.score_stack import Stacks, orthogonalised
from xpcv._ground.namespaces import namespace
from xpcv._ground.tuning import LONGEST_IN_A_BLOCK

from .conftest import has_gpu

if not has_gpu():
    pytest.skip("CuPy has no device", allow_module_level=True)

import cupy

xp = namespace("cupy")
pytestmark = pytest.mark.parametrize("dtype", ["float64", "float32"])
LENGTHS = [1, 2, 7, 31, 32, 33, 100, 257, 2500]


def drawn(rng, dtype, *shape):
    """The same values on the host and on the device, where their axes are stored in any order, and
    may be reversed or have gaps."""
    values, order = rng.normal(size=shape).astype(dtype), rng.permutation(len(shape))
    steps = rng.choice([1, 1, 1, 2, -1], len(shape))
    there = cupy.empty(tuple((abs(steps) * shape)[order]), dtype).transpose(*np.argsort(order))
    there = there[tuple(slice(None, None, int(step)) for step in steps)]
    there[...] = cupy.asarray(values)
    return values.astype(float), there


def assert_rounded(found, expected, dtype, size=None):
    assert (found.dtype, found.shape) == (dtype, expected.shape)
    size = abs(expected).max() if size is None else size
    assert abs(found.get() - expected).max() <= 64 * np.finfo(dtype).eps * size


@pytest.mark.parametrize("seed", range(40))
def test_vecdot(dtype, seed):
    rng = np.random.default_rng(seed)
    stack, length = rng.integers(1, 5, rng.integers(5)), rng.choice(LENGTHS[:-1])
    shapes = (np.where(rng.random(len(stack)) < 0.3, 1, stack)[rng.integers(2) :] for _ in "ab")
    (left, on_left), (right, on_right) = (drawn(rng, dtype, *own, length) for own in shapes)
    size = np.vecdot(abs(left), abs(right)).max()
    assert_rounded(xp.kernels.vecdot(on_left, on_right), np.vecdot(left, right), dtype, size)


@pytest.mark.parametrize("seed", range(30))
def test_orthogonalised(dtype, seed):
    rng = np.random.default_rng(seed)
    (splits, sets, vectors), length = rng.integers(1, 4, 3).tolist(), int(rng.choice(LENGTHS))
    count, passes = int(rng.choice([1, 3, 40])), int(rng.integers(1, 3))
    filled, by_rows, mixes = int(rng.integers(1, count + 1)), *(rng.random(2) < 0.5)
    scores, duals = (drawn(rng, dtype, splits, sets, count, length) for _ in "ab")
    divisors = drawn(rng, dtype, splits, sets, 1, count)
    for own in divisors:
        own[...] = -length * count * (1 + abs(own))
    weights, nothing = drawn(rng, dtype, splits, 1, 1, length), (None, None)
    mixing, mixings = drawn(rng, dtype, count), drawn(rng, dtype, splits, sets, count, count)
    metric = (nothing, weights) if by_rows else (duals, nothing)
    t = drawn(rng, dtype, splits, sets, vectors, length)
    parts = t, mixing if mixes else nothing, scores, divisors, *metric, mixings
    here, there = ((*own[:2], Stacks(*own[2:]), filled, passes) for own in zip(*parts))
    found, expected = xp.kernels.orthogonalised(*there), orthogonalised(np, *here)
    assert_rounded(found[0], expected[0], dtype)
    np.testing.assert_array_equal(t[1].get(), t[0])
    if mixes:
        assert_rounded(found[1], expected[1], dtype)
    else:
        assert found[1] is None


@pytest.mark.parametrize("seed", range(20))
def test_deflated(dtype, seed):
    rng = np.random.default_rng(seed)
    (splits, sets, responses), length = rng.integers(1, 4, 3).tolist(), int(rng.choice(LENGTHS))
    t = drawn(rng, dtype, splits, sets if seed % 2 else 1, 1, length)
    residual = drawn(rng, dtype, splits, sets, responses, length)
    here, there = ((own, score, 2 * score, 0.25) for own, score in zip(residual, t))
    for found, expected in zip(xp.kernels.deflated(*there), deflated(np, *here), strict=True):
        assert_rounded(found, expected, dtype, max(abs(expected).max(), 1))


def test_the_body_takes_what_a_kernel_leaves(dtype):
    rng = np.random.default_rng(0)
    long, on_device = drawn(rng, dtype, 1, 1, 1, LONGEST_IN_A_BLOCK + 1)
    arguments = on_device, on_device, 2 * on_device, 0.0
    assert xp.kernels.deflated(*arguments) is None
    assert_rounded(deflated(xp, *arguments)[0], 0 * long, dtype, abs(long).max())
    assert_rounded(xp.vecdot(on_device, on_device), np.vecdot(long, long), dtype)
    short = on_device[0, 0, :, :5]
    assert_rounded(xp.vecdot(short, short > 0), np.fmax(short.get(), 0).sum(axis=1), dtype)
    assert xp.vecdot(short[:, :0], short[:, :0]).get().tolist() == [0]
    assert xp.vecdot(short[:0], short[:0]).shape == (0,)


def test_a_gap_spreads_to_its_own_sum_alone(dtype):
    values = np.ones((70, 9), dtype)
    values[3, 8], values[69, 0] = np.nan, np.inf
    found = xp.vecdot(cupy.asarray(values), cupy.ones(9, dtype))
    np.testing.assert_array_equal(found.get(), values.sum(axis=1))


@pytest.mark.parametrize("shape", [(1, 1, 120), (2, 3, 90), (5, 1, 40), (7, 4, 6)])
def test_eigh_of_a_stack(dtype, shape):
    rng = np.random.default_rng(0)
    halves = rng.normal(size=(*shape, shape[-1]))
    matrices = (halves + halves.mT).astype(dtype)
    values, vectors = (own.get() for own in xp.linalg.eigh(cupy.asarray(matrices)))
    assert values.dtype == vectors.dtype == dtype and (np.diff(values) >= 0).all()
    error = abs(vectors * values[..., None, :] @ vectors.mT - matrices).max()
    assert error <= 256 * np.finfo(dtype).eps * abs(values).max()
