"""The PLS and PCA recurrences, in pure Array API. Nothing here reads a value on the host.

Shapes: S splits, G response sets (permutations, or responses modelled one by one), r responses
in a set, A components, n rows, p variables, and d for the length of a score in the space used.
"""
