"""Each library's Array API namespace, with its gaps filled, and the primitives that CuPy has
kernels for."""

import functools
import importlib
import math
import types
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from .tuning import JACOBI_SIZE

Array: TypeAlias = Any
Namespace: TypeAlias = Any
Value = TypeVar("Value")

_MODULES = {
    "cupy": "array_api_compat.cupy",
    "torch": "array_api_compat.torch",
    "jax": "jax.numpy",
}


class _WithKernels(types.SimpleNamespace):
    """A namespace whose ``kernels`` module has a function for each primitive."""


def primitive(body: Callable[..., Value]) -> Callable[..., Value]:
    """Let a library's kernel of the same name stand in for ``body(xp, ...)``."""

    @functools.wraps(body)
    def call(xp: Namespace, *arguments: Any) -> Value:
        has_kernels = type(xp) is _WithKernels
        found = getattr(xp.kernels, body.__name__)(*arguments) if has_kernels else None
        return body(xp, *arguments) if found is None else found

    return call


@primitive
def vecdot(xp: Namespace, left: Array, right: Array) -> Array:
    """For CuPy, whose own is a stack of tiny matrix products."""
    return xp.sum(left * right, axis=-1)


def _eigh_in_turn(xp: Namespace, matrices: Array) -> tuple[Array, Array]:
    """CuPy gives any stack to Jacobi's method, which pays only for many small matrices. A few large
    ones take up to 25 times as long there, and lose two digits."""
    *stack, _, size = matrices.shape
    if not stack or not 0 < math.prod(stack) <= (size / JACOBI_SIZE) ** 2:
        return xp.linalg.eigh(matrices)
    values, vectors = zip(*map(xp.linalg.eigh, matrices.reshape(-1, size, size)))
    return xp.stack(values).reshape(*stack, size), xp.stack(vectors).reshape(matrices.shape)


def _cupy_namespace(module: Namespace) -> Namespace:
    kernels = importlib.import_module(".cupy_kernels", __package__)
    kernels.announce_compiling()
    xp = _WithKernels(**vars(module), kernels=kernels)
    xp.vecdot = functools.partial(vecdot, xp)
    xp.linalg = types.SimpleNamespace(**vars(module.linalg))
    xp.linalg.eigh = functools.partial(_eigh_in_turn, module)
    return xp


def _with_cpu_fallback(solve: Any) -> Any:
    def run(x: Array, **options: Any) -> Any:
        try:
            return solve(x, **options)
        except NotImplementedError:
            return tuple(factor.to(x.device) for factor in solve(x.cpu(), **options))

    return run


def _torch_namespace(module: Namespace) -> Namespace:
    """PyTorch's namespace. Apple's GPUs lack some decompositions, which then go to the CPU."""
    solvers = {name: _with_cpu_fallback(getattr(module.linalg, name)) for name in ("eigh", "svd")}
    linalg = types.SimpleNamespace(**(vars(module.linalg) | solvers))
    return types.SimpleNamespace(**(vars(module) | {"linalg": linalg}))


@functools.cache
def namespace(library: str) -> Namespace:
    module = importlib.import_module(_MODULES.get(library, library))
    if library == "torch":
        return _torch_namespace(module)
    return _cupy_namespace(module) if library == "cupy" else module
