"""The best rank-one approximation of each array in a stack."""

import functools

from .._ground.libraries import Array, Namespace
from .linalg import leading_vector, unit, zeros


def outer(xp: Namespace, vectors: list[Array]) -> Array:
    """Flattened outer products (B, J * K * ...) of vectors (B, J), (B, K), ..."""
    return functools.reduce(
        lambda a, b: xp.reshape(a[:, :, None] * b[:, None, :], (a.shape[0], -1)), vectors
    )


def _leading_pair(xp: Namespace, matrix: Array) -> tuple[Array, Array]:
    """The first singular vectors of (B, J, K), through the smaller Gram matrix."""
    if matrix.shape[1] > matrix.shape[2]:
        right, left = _leading_pair(xp, matrix.mT)
        return left, right
    left = leading_vector(xp, matrix @ matrix.mT)
    return left[:, 0, :], unit(xp, (left @ matrix)[:, 0, :])


def _contract_others(xp: Namespace, stack: Array, vectors: list[Array], mode: int) -> Array:
    batch = stack.shape[0]
    if mode > 0:
        before = outer(xp, vectors[:mode])
        stack = before[:, None, :] @ xp.reshape(stack, (batch, before.shape[1], -1))
    stack = xp.reshape(stack, (batch, vectors[mode].shape[1], -1))
    if mode < len(vectors) - 1:
        stack = stack @ outer(xp, vectors[mode + 1 :])[:, :, None]
    return stack[:, :, 0]


def rank_one(
    xp: Namespace, stack: Array, sweeps: int, start: Array = None
) -> tuple[list[Array], Array]:
    """A unit vector per mode of (B, J, K, ...), and how far they moved in the last sweep (B,).

    Matrices are solved exactly. More modes start from peeling off one mode at a time (the first
    by ``start``, if given), and then take a fixed number of alternating least-squares sweeps,
    which needs no test on the host.
    """
    batch, *modes = stack.shape
    vectors, rest = [], stack
    if start is not None:
        vectors, rest = [start], start[:, None, :] @ xp.reshape(stack, (batch, modes[0], -1))
    for size in modes[len(vectors) : -1]:
        vector, rest = _leading_pair(xp, xp.reshape(rest, (batch, size, -1)))
        vectors.append(vector)
    vectors.append(unit(xp, rest))
    if len(modes) <= 2:
        return vectors, zeros(xp, stack, batch)
    previous = vectors
    for _ in range(sweeps):
        previous = list(vectors)
        for mode in range(len(modes)):
            vectors[mode] = unit(xp, _contract_others(xp, stack, vectors, mode))
    moved = xp.concat([new - old for new, old in zip(vectors, previous)], axis=1)
    return vectors, xp.sqrt(xp.vecdot(moved, moved))
