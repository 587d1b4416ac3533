"""Preprocessing of spectra, on any backend.

Pass a step as ``preprocess=``: what it learns is then learned within each fold, and the model
takes raw rows. Each step is also a callable from X (n, p) to a new array in the same library, where
a frame keeps its labels, and a transformer for a scikit-learn Pipeline.
"""

from ._preprocess.chain import Chain
from ._preprocess.msc import MSC
from ._preprocess.savitzky_golay import SavitzkyGolay
from ._preprocess.snv import SNV

__all__ = ["MSC", "SNV", "Chain", "SavitzkyGolay"]
