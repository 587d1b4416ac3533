"""What the recurrence needs of the place where scores live."""

import abc
from typing import NamedTuple

from .._ground.libraries import Array, Namespace


class Axes(NamedTuple):
    """Principal directions. There are fewer than were asked for if the space is too small."""

    weights: Array  # (S, 1, A, .)
    magnification: Array  # (S, 1, A) of the space's rounding error, by close eigenvalues
    error: Array = None  # (S, 1, A) left by the solver


class ColumnFactors(NamedTuple):
    """What each split multiplies X's columns by: a given mask, a power of its sd, or both."""

    given: Array  # (S, 1, 1, p) ones and zeros for a subset of the variables, or None
    scale: bool
    pareto_sd: Array  # (p,) the sds of all rows, if the scaling is Pareto's

    def with_sds(self, xp: Namespace, inverse_sd: Array) -> Array:
        """(S, 1, 1, p) from each split's own 1 / sd, which is None if X is not scaled."""
        if not self.scale:
            return self.given
        # X has been divided by the root of its sd over all rows already.
        factor = inverse_sd if self.pareto_sd is None else xp.sqrt(inverse_sd * self.pareto_sd)
        return factor if self.given is None else factor * self.given

    def squared(self, xp: Namespace, inverse_variance: Array) -> Array:
        """The square of ``with_sds``, from each split's own 1 / sd**2."""
        if not self.scale:
            return self.given
        factor = inverse_variance
        if self.pareto_sd is not None:
            factor = xp.sqrt(factor) * self.pareto_sd
        return factor if self.given is None else factor * self.given


class Space(abc.ABC):
    """Where scores live: a value per row, or coefficients of the variables."""

    center: bool
    residual: Array  # (S, G, r, d) such that vecdot(residual, t) is a training covariance
    y_mean: Array  # (S, G, r), zero if not centring
    y_squares: Array  # (S, G, r) training sums of squares about y_mean
    total: Array  # (S, 1, 1) training weight
    x_noise: Array  # (S, 1, 1) the sum of squares of the rounding errors in X's cells
    column_factor: Array = None  # (S, 1, 1, p) if the splits differ in it
    has_constant = False  # whether scores must be orthogonalised against a score of ones
    by_rows: bool  # whether a score is a value per row
    W: Array = None  # (S, 1, 1, d) if so, the rows' weights, by which ``metric`` multiplies
    image_holds_scores = False  # whether it has ``score_of_image``
    squared = True  # whether the space is built on products of X with itself

    def __init__(self, xp: Namespace, like: Array) -> None:
        floats = xp.finfo(like.dtype)
        self.xp, self.eps, self.tiny = xp, float(floats.eps), float(floats.smallest_normal)

    @abc.abstractmethod
    def weights(self, residual: Array) -> Array:
        """X' times the residual, in the space's own coordinates for variables."""

    @abc.abstractmethod
    def score(self, w: Array) -> Array:
        """X times w."""

    @abc.abstractmethod
    def metric(self, t: Array) -> Array:
        """A new array g such that vecdot(g, u) is the training inner product of t and u."""

    @abc.abstractmethod
    def y_cross(self) -> Array:
        """(S, G, r, r) training cross-products of the responses about y_mean."""

    @abc.abstractmethod
    def y_inverse_sd(self) -> Array:
        """(S, G, r), 0 for a constant response."""

    @abc.abstractmethod
    def principal(self, count: int) -> Axes:
        """The leading principal directions of each split's training rows."""

    def score_of_residual(self, residual: Array) -> Array:
        """X X' times it."""
        return self.score(self.weights(residual))

    def weight_products(self, w: Array, others: Array) -> Array:
        """(S, G, ., .) the inner products of weights."""
        return w @ others.mT

    def image(self, residual: Array) -> Array:
        """A new array, with the costly part of ``covariances``. It is linear, so it can be
        deflated with the residual instead of being made anew."""
        return self.weights(residual) * 1.0

    def score_of_image(self, image: Array) -> Array:
        """The score of a residual's weights, from its ``image`` and with no further product."""
        raise NotImplementedError

    def covariances(self, residual: Array, image: Array) -> Array:
        """(S, G, r, r) the inner products of the weights that each response would pick alone."""
        return image @ image.mT

    def squaring_error(self, scores: Array, inverse_sizes: Array, residuals: Array) -> Array:
        """The relative error (S, G, A) of each score that comes from squaring X, given 1 / its
        squared length and the squared length of the residual that it was made from."""
        raise NotImplementedError

    def holds_out_far_row(self) -> Array:
        """(S, 1, 1) whether a row lies far off the training rows, as one with a wrong cell does; or
        None if the space cannot tell. Its scores need not show that, yet it magnifies the error of
        the weights past any estimate."""
        return None

    def scaling_error(self) -> Array:
        """The relative error (S,) of the sds or the kernel in use, or None if it has none."""
        return None
