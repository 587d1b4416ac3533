"""Preprocessing of spectra, on any backend.

Pass a step as ``preprocess=``: what it learns is then learned within each fold, and the model
takes raw rows. Each step is also a callable from X (n, p) to a new array in the same library, where
a frame keeps its labels, and a transformer for a scikit-learn Pipeline.
"""

from ._preprocess.absorbance import Absorbance
from ._preprocess.asymmetric_baseline import AsymmetricBaseline
from ._preprocess.chain import Chain
from ._preprocess.cut import Cut
from ._preprocess.detrend import Detrend
from ._preprocess.emsc import EMSC
from ._preprocess.gap_derivative import GapDerivative
from ._preprocess.grids import grid
from ._preprocess.half_minimum import HalfMinimum
from ._preprocess.log import Log
from ._preprocess.msc import MSC
from ._preprocess.pds import PDS
from ._preprocess.pqn import PQN
from ._preprocess.resample import Resample
from ._preprocess.savitzky_golay import SavitzkyGolay
from ._preprocess.snv import SNV
from ._preprocess.total_sum import TotalSum

__all__ = [
    "EMSC",
    "MSC",
    "PDS",
    "PQN",
    "SNV",
    "Absorbance",
    "AsymmetricBaseline",
    "Chain",
    "Cut",
    "Detrend",
    "GapDerivative",
    "HalfMinimum",
    "Log",
    "Resample",
    "SavitzkyGolay",
    "TotalSum",
    "grid",
]
