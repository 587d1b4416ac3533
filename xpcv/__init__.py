"""Batched cross-validation of PLS, PCR and PCA models, on NumPy or CuPy.

The names here, and those in the ``__all__`` of ``xpcv.datasets``, ``xpcv.preprocess``,
``xpcv.selectors`` and ``xpcv.sklearn``, are the public API. Everything that starts with an
underscore is private.
"""

import lazy_loader as _lazy_loader

from . import _old_names

# The names are listed once, in __init__.pyi. A program pays only for those that it uses.
__getattr__, _, _names = _lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "sklearn"]  # That one needs its extra.


def __dir__() -> list[str]:
    return __all__.copy()


_old_names.install()
