"""Opening a model file."""

from typing import Any

from .._model_file import content
from .classes.classifier import Classifier
from .local.model import LocalModel
from .model.model import Model
from .model.separate import SeparateModels


def load(path: Any) -> Any:
    """Open the ``Model``, ``Classifier`` or ``LocalModel`` that ``save`` wrote. Its arrays are
    NumPy's.

    The file holds only data, and opening it runs no code. One that is damaged, over 2,000 MB, or
    from a newer xpcv raises a ``ValueError``.
    """
    return content.read(path, (Model, SeparateModels, Classifier, LocalModel))
