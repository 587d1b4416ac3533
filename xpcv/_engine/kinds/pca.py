"""Principal component analysis: PCR with no response."""

from .pcr import PCR


class PCA(PCR):
    name = "pca"
    supervised = False
    takes_gaps = True
