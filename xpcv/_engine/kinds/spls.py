"""Sparse PLS (Le Cao et al. 2008): each component's weights keep only so many variables."""

from collections.abc import Callable
from typing import Any

from ..._ground import checks
from ..._ground.libraries import Array, Namespace
from ..._ground.spelling import spelt
from ..linalg import epsilon, leading_blend, unit
from ..recurrence import Extraction, Lengths, Rule
from ..score_stack import ScoreStack
from ..space import Space
from .base import Kind, Settings

_MOST_STEPS = 2000
_STEPS_BETWEEN_LOOKS = 3
# For classes the iteration stops where mixOmics' does, at this squared change or so many steps.
# That is about 2e-5 from its limit, which no label notices, and takes a third of the steps.
_CLASS_CHANGE, _CLASS_STEPS = 1e-6, 101
_SLOWEST_RATE = 0.99  # by which a change shrinks, when the rest of the way is estimated
_TIE_MARGIN = 64.0  # Weights tie if they differ by less than so many of their rounding errors,
_WIDEST_TIE = 1e-8  # and by less than this share.


def _counts(name: str, value: Any, most: int) -> tuple[int, ...]:
    listed = [value] if checks.is_count(value) or not hasattr(value, "__len__") else list(value)
    if not listed:
        raise ValueError(f"{name} is empty; pass a count for each component, or one for all.")
    return tuple(checks.count(name, count, 1, most) for count in listed)


class SparsePLS(Kind):
    name = "spls"
    needs_variables = True
    needs_options = True
    has_threshold = True
    has_pv_set = False

    def __init__(self, keep: Any = None, keep_y: Any = None) -> None:
        """Each is a count for all components, or a tuple with one for each. ``keep`` may also be
        an array (S, A), with a row for each split."""
        self.keep, self.keep_y = keep, keep_y
        lengths = [len(counts) for counts in (keep, keep_y) if isinstance(counts, tuple)]
        self.most_components = min(lengths, default=None)

    def configured(self, keep: Any, keep_y: Any, p: int, r: int, classes: bool) -> "SparsePLS":
        if keep is None:
            raise ValueError(
                f"{spelt('model', 'spls')} needs keep, the number of variables in each component; "
                "pass it, or have a sparse search choose it."
            )

        def checked(name: str, value: Any, most: int) -> Any:
            counts = _counts(name, value, most)
            return counts[0] if checks.is_count(value) else counts

        keep_y = None if keep_y is None else checked("keep_y", keep_y, r)
        return SparsePLS(checked("keep", keep, p), keep_y)

    def keeping(self, keep: Any) -> "SparsePLS":
        return SparsePLS(keep, self.keep_y)

    def with_options(self, change: Callable[[Array], Array]) -> "SparsePLS":
        return self if isinstance(self.keep, int | tuple) else self.keeping(change(self.keep))

    def rule(self, space: Space, settings: Settings) -> Rule:
        return Thresholded(space, settings, self.keep, self.keep_y)

    def products(self, responses: int) -> int:
        return (responses + 2) // 2

    def tolerates_squaring(self, responses: int) -> bool:
        return False  # A threshold is set by small differences between weights.

    def needs_float64(self, responses: int, is_steep: Callable[[], bool]) -> bool:
        return is_steep()  # X'Y's rounding errors lie along earlier loadings; its weights' do not.

    def efforts(self, modes: tuple[int, ...], responses: int) -> tuple[int, ...]:
        return (_MOST_STEPS,)


def _for_component(keep: Any, a: int) -> Any:
    if keep is None or isinstance(keep, int):
        return keep
    return keep[a] if isinstance(keep, tuple) else keep[:, a : a + 1, None, None]


def soft_threshold(xp: Namespace, v: Array, keep: Array | int, noise: Array = 0.0) -> Array:
    """Unit vectors (S, G, 1, k) with only their ``keep`` largest entries, and any that tie with
    the last of those, each shrunk by the largest that is dropped. ``noise`` bounds their errors."""
    sizes = xp.abs(v)
    rising, place = xp.sort(sizes, axis=-1, stable=False), v.shape[3] - keep
    if isinstance(place, int):  # A subset may have fewer columns than were to be kept.
        last = rising[..., max(place, 0) : max(place, 0) + 1]
    else:
        place = xp.broadcast_to(xp.where(place > 0, place, 0 * place), (*v.shape[:3], 1))
        last = xp.take_along_axis(rising, place, axis=3)
    slack = xp.where(noise < _WIDEST_TIE * last, noise, _WIDEST_TIE * last)
    dropped = sizes < last * (1 - 256 * epsilon(xp, v)) - slack
    cut = xp.max(xp.where(dropped, sizes, 0.0), axis=-1, keepdims=True)
    return unit(xp, xp.where(dropped, 0.0, v - xp.sign(v) * cut))


class Thresholded(Rule):
    """The leading singular pair of X'Y, with each side thresholded in turn until they settle."""

    def __init__(self, space: Space, settings: Settings, keep: Any, keep_y: Any) -> None:
        self.space, self.settings, self.keep, self.keep_y = space, settings, keep, keep_y
        several = space.residual.shape[2] > 1
        self.y_factor = space.y_inverse_sd()[..., None] if settings.scale_y and several else None
        y_squares = space.y_squares[..., None] * (1 if self.y_factor is None else self.y_factor**2)
        squares = space.x_noise[..., None] * space.xp.sum(y_squares, axis=2, keepdims=True)
        self.noise = _TIE_MARGIN * space.xp.sqrt(squares)  # (S, G, 1, 1) of X'Y
        self.done = 0
        self.errors: list[Array] = []  # (S, G, 1) for each component

    def weights(self, residual: Array, earlier: ScoreStack) -> Array:
        a, self.done = self.done, self.done + 1
        keep = _for_component(self.keep, a)
        covariances = self.space.weights(
            earlier.purged(residual) if a else residual
        )  # (S, G, r, p)
        if covariances.shape[2] == 1:
            return soft_threshold(self.space.xp, covariances, keep, self.noise)
        if self.y_factor is not None:
            covariances = covariances * self.y_factor
        return self._settled(covariances, keep, _for_component(self.keep_y, a))

    def _settled(self, covariances: Array, keep: Array, keep_y: int | None) -> Array:
        xp, settings = self.space.xp, self.settings
        enough, steps = (32 * epsilon(xp, covariances)) ** 2, settings.effort
        if settings.one_hot:
            enough, steps = _CLASS_CHANGE, min(steps, _CLASS_STEPS)
        v = leading_blend(xp, covariances)
        w = unit(xp, v @ covariances)
        change = 1 + 0 * w[..., :1]
        for step in range(1, steps + 1):
            moving = change >= enough
            new_w = soft_threshold(xp, v @ covariances, keep, self.noise)
            new_v = new_w @ covariances.mT
            new_v = unit(xp, new_v) if keep_y is None else soft_threshold(xp, new_v, keep_y)
            of_w, of_v = (xp.vecdot(move, move)[..., None] for move in (new_w - w, new_v - v))
            change = xp.where(moving, xp.maximum(of_w, of_v), change)
            w, v = xp.where(moving, new_w, w), xp.where(moving, new_v, v)
            looks = settings.all_settled is not None and step % _STEPS_BETWEEN_LOOKS == 0
            if looks and settings.all_settled(~(change >= enough)):  # type: ignore[misc]
                break
        if not settings.one_hot:
            left = xp.where(change >= enough, xp.sqrt(change) / (1 - _SLOWEST_RATE), 0.0)
            self.errors.append(left[..., 0])
        return w

    def lengths(self, extraction: Extraction) -> Lengths:
        return Lengths(1.0, 0.0)

    def solver_error(self) -> Array:
        return self.space.xp.concat(self.errors, axis=2) if self.errors else None
