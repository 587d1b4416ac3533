"""Each library's Array API namespace, with its gaps filled."""

import functools
import importlib
import types
from typing import Any, TypeAlias

Array: TypeAlias = Any
Namespace: TypeAlias = Any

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
    return _CupyNamespace(module) if library == "cupy" else module
