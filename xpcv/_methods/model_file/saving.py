"""Saving and loading a model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..classes.classifier import Classifier
from ..model.model import Model
from . import archive, shapes
from .content import Encoder, decode


def _without_rows(model: Model) -> Model:
    """What it holds of the training X becomes factors of cross-products, which show no row."""
    calibration, training = model._calibration, model._training
    n, p = model.scores.shape[0], model.weights.shape[0]
    fix = "use fewer components, or fit without missing='skip'"
    if calibration.residuals is not None:
        archive.require_size(8.0 * calibration.latent.weights.size * min(n, p), fix)
        residuals = calibration.residuals.without_rows(calibration.latent)
        calibration = dataclasses.replace(calibration, residuals=residuals)
    if training is not None:
        archive.require_size(8.0 * min(n, p) * p, "store it with pickle")
        training = training.without_rows(model._schema.origin)
    return dataclasses.replace(model, _calibration=calibration, _training=training)


def save(model: Model | Classifier, path: Any) -> None:
    path = archive.as_path(path)
    Encoder().step(model._schema.step, "")  # Code is refused before any work.
    if isinstance(model, Model):
        model = _without_rows(model)
    elif model._regression is not None:
        model = dataclasses.replace(model, _regression=_without_rows(model._regression))
    encode = Encoder()
    archive.write(path, encode(model, ""), encode.arrays)


def _build(content: Any, array: Callable[[str], np.ndarray]) -> Any:
    model = decode(content, array)
    shapes.check(model)
    return model


def load(path: Any) -> Any:
    """Open the ``Model`` or ``Classifier`` that ``save`` wrote. Its arrays are NumPy's.

    The file holds only data, and opening it runs no code. One that is damaged, over 2,000 MB, or
    from a newer xpcv raises a ``ValueError``.
    """
    return archive.read(archive.as_path(path), _build)
