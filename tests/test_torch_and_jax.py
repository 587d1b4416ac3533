"""Modes and kinds of array that only PyTorch or JAX has."""

import functools
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

import xpcv
from xpcv._ground import namespaces
from xpcv._ground.runtime import Runtime

from .helpers import assert_close, regression

X, y = regression(40, 12)


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def test_autocast_changes_nothing(torch, tecator):
    spectra = torch.tensor(tecator.X).float()

    def call():
        model = xpcv.fit(spectra, tecator.y, 10)
        return xpcv.cross_validate(spectra, tecator.y, 15).predictions, model.predict(spectra)

    expected = call()
    with torch.autocast("cpu"):
        assert all(map(torch.equal, call(), expected))
        assert torch.is_autocast_enabled("cpu")


def test_short_products_are_off_for_the_call_only(torch, request):
    matmul, seen = torch.backends.cuda.matmul, []

    def splits():
        seen.append(matmul.fp32_precision)
        yield np.arange(30), np.arange(30, 40)

    request.addfinalizer(
        functools.partial(setattr, matmul, "fp32_precision", matmul.fp32_precision)
    )
    matmul.fp32_precision = "tf32"
    xpcv.cross_validate(torch.tensor(X).float(), y, 2, cv=splits())
    assert [*seen, matmul.fp32_precision] == ["ieee", "tf32"]


def test_a_worker_is_told_the_device(torch):
    sent = Runtime.choose(torch.ones(3, 2, device="meta"), None)
    assert pickle.loads(pickle.dumps(sent)).place.device == torch.device("meta")


def test_a_decomposition_that_the_device_lacks_is_made_on_the_cpu(torch):
    calls = []

    def lacking_at_first(x):
        calls.append(x)
        if len(calls) == 1:
            raise NotImplementedError("aten::_linalg_eigh is not implemented for MPS")
        return torch.linalg.eigh(x)

    values, _ = namespaces._with_cpu_fallback(lacking_at_first)(torch.tensor(X.T @ X))
    assert_close(values.numpy(), np.linalg.eigvalsh(X.T @ X))


@pytest.mark.filterwarnings("ignore:Sparse:UserWarning")
@pytest.mark.parametrize("layout", ["to_sparse_coo", "to_sparse_csr"])
def test_sparse_tensors(torch, layout):
    sparse = np.where(X.mean() < X, X, 0)
    found = xpcv.cross_validate(getattr(torch.tensor(sparse), layout)(), y, 3)
    assert_close(found.rmse, xpcv.cross_validate(sparse, y, 3).rmse)


def test_a_sparse_jax_array_is_refused():
    sparse = pytest.importorskip("jax.experimental.sparse")
    with pytest.raises(TypeError, match="X is a sparse JAX array; pass"):
        xpcv.cross_validate(sparse.BCOO.fromdense(X), y, 3)


SHARDED = """
import jax, numpy as np, xpcv
X = np.random.default_rng(0).normal(size=(40, 12)).astype("float32")
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
sharded = jax.device_put(X, jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("rows")))
found, expected = (np.asarray(xpcv.cross_validate(x, X[:, 0], 2).rmse) for x in (sharded, X))
print(len(sharded.devices()), np.allclose(found, expected, rtol=1e-4))
"""


def test_a_sharded_jax_array():
    pytest.importorskip("jax")
    two_devices = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    done = subprocess.run(
        [sys.executable, "-c", SHARDED], env=two_devices, capture_output=True, text=True
    )
    assert done.stdout.split() == ["2", "True"], done.stderr
