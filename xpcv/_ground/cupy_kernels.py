"""CuPy's kernels for the primitives: each does in one launch, and one trip through memory, what
its Array API body does in several. They give None for arrays that the body serves better."""

import functools
import importlib
import importlib.resources
import logging
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from .tuning import LONGEST_IN_A_BLOCK

cupy = importlib.import_module("cupy")

_REALS = {"f": "float", "d": "double"}
_WARP, _AXES = 32, 5
_MOST_PARTS = 4096  # that a block's shared memory is sure to hold


def announce_compiling() -> None:
    """The first call on a machine waits for 60 to 100 of CuPy's kernels."""
    folder = Path(os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache")).expanduser()
    if not any(folder.glob("*")):
        logging.getLogger("xpcv").warning(
            "CuPy is compiling its GPU kernels, which takes 10 to 30 s. They are kept in %s.",
            folder,
        )


@functools.cache
def _kernel(name: str, dtype: str) -> Any:
    source = importlib.resources.files(__package__).joinpath("cupy_kernels.cu").read_text()
    return cupy.RawKernel(f"typedef {_REALS[dtype]} Real;\n{source}", name)


def _are_real(first: Any, *others: Any) -> bool:
    dtype = first.dtype
    return dtype.char in _REALS and all(x is None or x.dtype == dtype for x in others)


def _power_of_two(near: int, least: int, most: int) -> int:
    return min(max(1 << near.bit_length() >> 1, least), most)


def _threads(blocks: int, length: int) -> int:
    """For each of so many vectors, or 0 if they are too few to keep a device busy."""
    if not 0 < length <= LONGEST_IN_A_BLOCK * blocks:
        return 0
    return _power_of_two(length // 2, _WARP, 256 if blocks > 256 else 1024)


@functools.lru_cache(maxsize=1024)
def _vecdot_plan(
    itemsize: int, *layouts: tuple[tuple[int, ...], tuple[int, ...]]
) -> tuple[tuple[int, ...], np.ndarray, int, int] | None:
    """From each array's shape and strides: the shape of the sums, the kernel's ``Pair``, the number
    of sums and the lanes for each."""
    shape = np.broadcast_shapes(*(own for own, _ in layouts))
    sums, length = math.prod(shape[:-1]), shape[-1]
    if len(shape) > _AXES or not 0 < _WARP * length <= LONGEST_IN_A_BLOCK * sums:
        return None
    pair = np.zeros((3, _AXES), np.int64)
    pair[0] = (1,) * (_AXES - len(shape)) + shape
    for row, (own, strides) in zip(pair[1:], layouts):
        row[-len(own) :] = [step // itemsize * (size > 1) for size, step in zip(own, strides)]
    lanes = _power_of_two(length // 4, 1, _WARP)
    if abs(pair[1:, -1]).max() > 1:  # Neighbouring sums read neighbouring cells, if any do.
        lanes = min(lanes, _power_of_two(LONGEST_IN_A_BLOCK // sums, 1, _WARP))
    return shape[:-1], pair.reshape(-1).view([("pair", np.int64, pair.size)]), sums, lanes


def vecdot(left: Any, right: Any) -> Any:
    plan = _vecdot_plan(left.itemsize, (left.shape, left.strides), (right.shape, right.strides))
    if plan is None or not _are_real(left, right):
        return None
    shape, pair, sums, lanes = plan
    out, threads = cupy.empty(shape, left.dtype), min(128, -(-sums * lanes // _WARP) * _WARP)
    arguments = out, left, right, pair, sums, lanes
    _kernel("vecdot", left.dtype.char)((-(-sums * lanes // threads),), (threads,), arguments)
    return out


def _component_first(stack: Any) -> Any:
    """That is how stacks are stored, so this copies nothing."""
    return None if stack is None else cupy.ascontiguousarray(stack.transpose(2, 0, 1, 3))


def orthogonalised(t: Any, mixing: Any, stacks: Any, filled: int, passes: int) -> Any:
    (splits, sets, vectors, length), (scores, divisors, duals, weights, mixings) = t.shape, stacks
    blocks = splits * sets * vectors
    threads = _threads(blocks, length)
    is_alike = scores.shape[:2] == (splits, sets) and _are_real(t, mixing, *stacks)
    if not (threads and is_alike and filled <= _MOST_PARTS):
        return None
    count = 0 if mixing is None else mixing.shape[0]
    out, scores = cupy.empty(t.shape, t.dtype), _component_first(scores)
    mixed = cupy.empty((splits, sets, vectors, count), t.dtype) if count else None
    arguments = (
        *(out, cupy.ascontiguousarray(t)),
        None if weights is None else cupy.ascontiguousarray(weights),
        *(scores if duals is None else _component_first(duals), scores),
        _component_first(divisors.mT),
        *(mixed, cupy.ascontiguousarray(mixing) if count else None, _component_first(mixings)),
        *(length, filled, passes, vectors, sets * vectors, count),
    )
    _kernel("orthogonalised", t.dtype.char)((blocks,), (threads,), arguments, shared_mem=8 * filled)
    return out, mixed


def deflated(residual: Any, t: Any, dual: Any, tiny: float) -> Any:
    (splits, sets, responses, length), dtype = residual.shape, t.dtype
    blocks = splits * sets * responses
    threads = _threads(blocks, length)
    if not (
        threads and t.shape == dual.shape and len(t) == splits and _are_real(t, dual, residual)
    ):
        return None
    shapes = residual.shape, residual.shape[:3], (splits, sets, responses, 1), t.shape[:3]
    outs = [cupy.empty(shape, dtype) for shape in shapes]
    inputs = map(cupy.ascontiguousarray, (residual, t, dual))
    arguments = *outs, *inputs, length, sets * responses // t.shape[1], tiny
    _kernel("deflated", dtype.char)((blocks,), (threads,), arguments)
    return outs
