"""Preprocessing of spectra, on any backend.

Each step is a callable from X (n, p) to a new array in the same library; a frame keeps its
labels. ``SNV`` and ``SavitzkyGolay`` treat each row alone, so they are safe to apply before
cross-validation. ``MSC`` is safe only with a fixed ``reference``.
"""

from ._methods.preprocess import MSC, SNV, Chain, SavitzkyGolay

__all__ = ["MSC", "SNV", "Chain", "SavitzkyGolay"]
