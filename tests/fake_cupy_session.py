"""Run by test_backends.py in a process of its own, because cunumpy replaces the cupy module."""

import cunumpy  # noqa: F401  # isort: skip
import cupy
import numpy as np

import xpcv

rng = np.random.default_rng(0)
X, y = rng.normal(size=(20, 30)), rng.normal(size=20)
calls = [
    lambda X, backend: xpcv.cross_validate(X, y, 3, backend=backend).predictions,
    lambda X, backend: (
        xpcv.cross_validate(X, y, 3, scale=True, method="covariance", backend=backend).rmse
    ),
    lambda X, backend: xpcv.fit(X, y, 3, backend=backend).prediction_interval(X).low,
    lambda X, backend: xpcv.repeated_double_cv(X, y, 3, repeats=2, backend=backend).sep,
    lambda X, backend: xpcv.pv_set(X, y, 3, backend=backend).X,
    lambda X, backend: xpcv.pca_cross_validate(X, 3, backend=backend).press,
    lambda X, backend: xpcv.cross_validate_classes(X, y > 0, 3, backend=backend).error_rate,
]
for call in calls:
    expected = call(X, None)
    on_device = call(cupy.asarray(X), xpcv.Backend(memory=10**8))
    assert isinstance(on_device, cupy.ndarray)
    np.testing.assert_allclose(on_device.get(), expected, atol=1e-9)
    moved = call(X, xpcv.Backend("cupy", memory=10**8))
    assert isinstance(moved, np.ndarray)
    np.testing.assert_allclose(moved, expected, atol=1e-9)
print("same")
