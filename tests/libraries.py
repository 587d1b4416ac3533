"""Moving test data to and from each array library."""

import contextlib

import array_api_compat as compat
import numpy as np


class Library(contextlib.ExitStack):
    def __init__(self, name):
        super().__init__()
        self.name = name
        if name == "strict":
            import array_api_strict as xp

            flags = xp.ArrayAPIStrictFlags(boolean_indexing=False, data_dependent_shapes=False)
            self.enter_context(flags)
            self._put = lambda x: xp.asarray(x, device=xp.Device("device1"))
            self._get = lambda x: np.asarray(x.to_device(xp.Device("CPU_DEVICE")))
        elif name == "torch":
            import torch

            self._put, self._get = torch.from_numpy, torch.Tensor.numpy
        elif name == "jax":
            import jax

            jax.config.update("jax_enable_x64", True)
            jax.config.update("jax_disable_most_optimizations", True)  # Compiling dominates.
            self._put, self._get = jax.numpy.asarray, np.asarray
        elif name == "cupy":
            import cupy

            self._put, self._get = cupy.asarray, cupy.asnumpy
        else:
            assert name == "numpy", f"unknown backend {name}"
            self._put, self._get = _read_only, np.asarray
        self._example = self(np.zeros(1))

    def __call__(self, x):
        return self._put(np.array(x))

    def back(self, x):
        if self.name == "numpy":
            assert isinstance(x, np.ndarray | np.generic)
        else:
            assert type(x) is type(self._example)
            assert compat.device(x) == compat.device(self._example)
        return self._get(x)


def _read_only(x):
    x.setflags(write=False)
    return x
