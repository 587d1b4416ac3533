"""Arrays of about 22 digits, each the unrounded sum of two in float64, on any backend.

They have what the preprocessing steps use. Sums and products keep their rounding errors as in
Knuth's and Dekker's algorithms, and matrix products as in Ozaki's. Values near overflow give NaN.
"""

import math
from collections.abc import Callable
from typing import Any

from .libraries import Array, Namespace

_BITS = 53


def _leading(x: Array, largest: Array, bits: int) -> Array:
    """x less what lies that many bits below ``largest``."""
    huge = largest * 2.0 ** (_BITS - bits)
    return (x + huge) - huge


def _halves(x: Array) -> tuple[Array, Array]:
    """Of 26 bits each, so that their products are exact."""
    spread = x * (2.0**27 + 1)
    first = spread - (spread - x)
    return first, x - first


def _parts(x: Any) -> tuple[Any, Any]:
    return (x.high, x.low) if isinstance(x, Pair) else (x, 0.0)


class Pair:
    """``high + low``, where ``high`` alone is as near as a float can be. The other operand is a
    pair or a number."""

    def __init__(self, xp: Namespace, high: Array, low: Array = None) -> None:
        self.xp, self.high, self.low = xp, high, xp.zeros_like(high) if low is None else low
        self.shape, self.ndim = high.shape, high.ndim

    def each(self, function: Callable[[Array], Array]) -> "Pair":
        """For a function that only moves values, or changes their sign."""
        return Pair(self.xp, function(self.high), function(self.low))

    def _sum(self, first: Array, second: Array, small: Any = 0.0) -> "Pair":
        total = first + second
        of_second = total - first
        small = (first - (total - of_second)) + (second - of_second) + small
        high = total + small
        return Pair(self.xp, high, small - (high - total))

    def __add__(self, other: Any) -> "Pair":
        high, low = _parts(other)
        return self._sum(self.high, high, self.low + low)

    def __neg__(self) -> "Pair":
        return self.each(self.xp.negative)

    def __sub__(self, other: Any) -> "Pair":
        return self + -other

    def __mul__(self, other: Any) -> "Pair":
        high, low = _parts(other)
        (a, b), (c, d), product = _halves(self.high), _halves(high), self.high * high
        lost = (a * c - product) + a * d + b * c + b * d
        return self._sum(product, lost + (self.high * low + self.low * high))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Pair":
        divisor = _parts(other)[0]
        rough = Pair(self.xp, self.high / divisor)
        return self._sum(rough.high, (self - rough * other).high / divisor)

    def __pow__(self, exponent: float) -> "Pair":
        assert exponent == 0.5
        rough = Pair(self.xp, self.xp.sqrt(self.high))
        return self._sum(rough.high, (self - rough * rough).high / (2 * rough.high))

    def __matmul__(self, other: "Pair") -> "Pair":
        """Cells are cut so short that their products add up exactly. The rest is small."""
        xp, bits = self.xp, (_BITS - 2 - self.shape[-1].bit_length()) // 2
        left, right = (
            _leading(x, xp.max(xp.abs(x), axis=axis, keepdims=True), bits)
            for x, axis in ((self.high, -1), (other.high, -2))
        )
        rest = left @ (other.high - right + other.low) + (self.high - left + self.low) @ other.high
        return self._sum(left @ right, rest)

    def __abs__(self) -> "Pair":
        return self.each(lambda x: x * self.xp.sign(self.high))

    def __gt__(self, other: Any) -> Array:
        return self.high > _parts(other)[0]

    def __le__(self, other: Any) -> Array:
        return self.high <= _parts(other)[0]

    def __getitem__(self, key: Any) -> "Pair":
        return self.each(lambda x: x[key])

    @property
    def mT(self) -> "Pair":
        return self.each(lambda x: x.mT)


class PairNamespace:
    """Sums are over the last axis."""

    nan, abs = math.nan, staticmethod(abs)

    def __init__(self, xp: Namespace) -> None:
        self._xp, self.any = xp, xp.any

    def sqrt(self, x: Pair) -> Pair:
        return x**0.5

    def sum(self, x: Pair, axis: int, keepdims: bool = False) -> Pair:
        assert axis == -1
        xp, first_row = self._xp, (0,) * (x.ndim - 1)
        total = x @ Pair(xp, xp.ones_like(x.high[(*first_row, slice(None), None)]))
        return total if keepdims else total[..., 0]

    def mean(self, x: Pair, axis: int, keepdims: bool = False) -> Pair:
        return self.sum(x, axis, keepdims) / float(x.shape[-1])

    def vecdot(self, left: Pair, right: Pair) -> Pair:
        return self.sum(left * right, -1)

    def where(self, condition: Array, x: Pair, otherwise: float) -> Pair:
        where = self._xp.where
        return Pair(self._xp, where(condition, x.high, otherwise), where(condition, x.low, 0.0))

    def take(self, x: Pair, index: Array, axis: int) -> Pair:
        return x.each(lambda part: self._xp.take(part, index, axis=axis))

    def reshape(self, x: Pair, shape: tuple[int, ...]) -> Pair:
        return x.each(lambda part: self._xp.reshape(part, shape))

    def permute_dims(self, x: Pair, axes: tuple[int, ...]) -> Pair:
        return x.each(lambda part: self._xp.permute_dims(part, axes))
