"""Saving and loading a model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..classes.classifier import Classifier
from ..model.calibration import Calibration
from ..model.model import Model
from ..model.separate import SeparateModels
from . import archive, shapes
from .content import Encoder, decode


def _without_rows(model: Model) -> Model:
    """What it holds of the training X becomes factors of cross-products, which show no row."""
    if isinstance(model, SeparateModels):
        return dataclasses.replace(model, models=tuple(map(_without_rows, model.models)))
    n, p = model.scores.shape[0], model.weights.shape[0]

    def with_factors(calibration: Calibration) -> Calibration:
        if calibration.residuals is None:
            return calibration
        fix = "use fewer components, or fit without missing='skip'"
        archive.require_size(8.0 * calibration.latent.weights.size * min(n, p), fix)
        residuals = calibration.residuals.without_rows(calibration.latent)
        core = calibration.core and with_factors(calibration.core)
        return dataclasses.replace(calibration, residuals=residuals, core=core)

    calibration, training = with_factors(model._settled()._calibration), model._training
    if training is not None:
        archive.require_size(8.0 * min(n, p) * p, "store it with pickle")
        training = training.without_rows(model._schema.origin)
    return dataclasses.replace(model, _calibration=calibration, _training=training)


def save(model: Model | Classifier, path: Any) -> None:
    archive.require_replaceable(path := archive.as_path(path))
    for own in model._members() or [model]:  # Code is refused before any work.
        Encoder().step(own._schema.step, "")
    if isinstance(model, Model):
        model = _without_rows(model)
    elif model._regression is not None:
        model = dataclasses.replace(model, _regression=_without_rows(model._regression))
    encode = Encoder()
    archive.write(path, encode(model, ""), encode.arrays)


def _build(content: Any, array: Callable[[str], np.ndarray]) -> Any:
    model = decode(content, array)
    return model if isinstance(model, SeparateModels) else shapes.checked(model)


def load(path: Any) -> Any:
    """Open the ``Model`` or ``Classifier`` that ``save`` wrote. Its arrays are NumPy's.

    The file holds only data, and opening it runs no code. One that is damaged, over 2,000 MB, or
    from a newer xpcv raises a ``ValueError``.
    """
    return archive.read(archive.as_path(path), _build)
