"""Each library's Array API namespace, with its slow spots routed around."""

import functools
import importlib
import types
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
Namespace: TypeAlias = Any

_LONG_SLICE = 1000  # elements
_SHORT_ROW = 1024  # bytes
_MANY_ROWS = 8  # in each matrix
_MANY_IN_ALL = 256  # rows
_FEW_CELLS = 16  # in a row
_MODULES = {
    "cupy": "array_api_compat.cupy",
    "torch": "array_api_compat.torch",
    "jax": "jax.numpy",
}


class _CupyNamespace:
    """CuPy's namespace, with a ``vecdot`` that is not a stack of tiny matrix products."""

    def __init__(self, module: Namespace) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)

    def vecdot(self, left: Array, right: Array) -> Array:
        return self._module.sum(left * right, axis=-1)


def _with_cpu_fallback(solve: Any) -> Any:
    def run(x: Array, **options: Any) -> Any:
        try:
            return solve(x, **options)
        except NotImplementedError:
            return tuple(own.to(x.device) for own in solve(x.cpu(), **options))

    return run


def _torch_namespace(module: Namespace) -> Namespace:
    """PyTorch's namespace. Apple's GPUs lack some decompositions, which then go to the CPU."""
    solvers = {name: _with_cpu_fallback(getattr(module.linalg, name)) for name in ("eigh", "svd")}
    linalg = types.SimpleNamespace(**(vars(module.linalg) | solvers))
    return types.SimpleNamespace(**(vars(module) | {"linalg": linalg}))


def _reduction(operation: Any) -> Any:
    reduce = operation.reduce
    return lambda x, axis=None, keepdims=False: reduce(x, axis, None, None, keepdims)


_largest = _reduction(np.maximum)


def _max(x: Array, axis: Any = None, keepdims: bool = False) -> np.ndarray:
    """NumPy starts a reduction anew for each row. Whole slices compare several times as fast."""
    if axis == -1 and not keepdims and 0 < x.shape[-1] <= min(_FEW_CELLS, x.size // _MANY_IN_ALL):
        return np.maximum.reduce(np.moveaxis(x, -1, 0).copy())
    return _largest(x, axis, keepdims)


def _cumulative_sum(x: np.ndarray, axis: int, include_initial: bool = False) -> np.ndarray:
    shape, axis = list(x.shape), axis % x.ndim
    shape[axis] += include_initial
    out = np.zeros(shape, x.dtype)
    sums = out[(slice(None),) * axis + (slice(include_initial, None),)]
    if x.size <= _LONG_SLICE * x.shape[axis] or axis == x.ndim - 1:
        np.add.accumulate(x, axis, out=sums)
        return out
    last = 0  # ``accumulate`` runs down each line by itself; whole slices add three times as fast.
    for own, term in zip(sums.swapaxes(0, axis), x.swapaxes(0, axis)):
        last = np.add(last, term, out=own)
    return out


def _multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For stacks of a column and a row, NumPy starts its loop anew at each row of the result. On
    many short ones a matrix product is faster, but one of inner size 1 would not reach BLAS."""
    if left.size < _MANY_IN_ALL or min(left.ndim, right.ndim) < 2:
        return left * right
    (rows, one), (also_one, length) = left.shape[-2:], right.shape[-2:]
    if rows < _MANY_ROWS or one * also_one != 1 or length * right.itemsize > _SHORT_ROW:
        return left * right
    return np.concat([left, 0 * left], axis=-1) @ np.concat([right, right], axis=-2)


def _numpy_namespace() -> Namespace:
    """NumPy's own, less the Python wrappers that take longer than a small array's arithmetic."""
    direct = {
        "reshape": np.ndarray.reshape,
        "permute_dims": np.ndarray.transpose,
        "astype": lambda x, dtype: x.astype(dtype),
        "take": np.ndarray.take,
        "multiply": _multiply,
        "sum": _reduction(np.add),
        "max": _max,
        "any": _reduction(np.logical_or),
        "cumulative_sum": _cumulative_sum,
        "finfo": functools.cache(np.finfo),
    }
    return types.SimpleNamespace(**(vars(np) | {"linalg": np.linalg} | direct))


@functools.cache
def namespace(library: str) -> Namespace:
    if library == "numpy":
        return _numpy_namespace()
    module = importlib.import_module(_MODULES.get(library, library))
    if library == "torch":
        return _torch_namespace(module)
    return _CupyNamespace(module) if library == "cupy" else module
