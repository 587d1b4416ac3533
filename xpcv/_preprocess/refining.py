"""What rounding takes off a step's result, where a model would miss it.

Beside a column in other units, SNV and MSC leave all rows alike in their first eight digits. The
steps are then applied once more, to pairs of floats, and the model is fitted to the rows less
their level, with what was rounded off put back.
"""

from typing import Any

from .._ground.alerts import DataWarning, muted
from .._ground.libraries import Array, Namespace
from .._ground.pairs import Pair, PairNamespace
from .._ground.runtime import Runtime
from .._ground.threads import spans
from .axis import Axis
from .base import Given, Step
from .chain import apply, flattened

# A column's level over the differences between its rows. Up to this, rounding leaves a model well
# within the aim. Real spectra reach 1e4 after EMSC, and 1e3 after the other steps.
_HIDDEN = 3e4
_COMPARED_ROWS = 9
COPIES = 24  # of its rows, that a step makes of pairs


def hides_digits(xp: Namespace, rows: Array) -> Array:
    """(...,) whether a column of these rows (..., n, p) varies, but only in its later digits. It
    goes by the middle difference of a few, so that no bad row has a say."""
    some = rows[..., :: max(1, rows.shape[-2] // _COMPARED_ROWS), :]
    first, second = some[..., :-1, :], some[..., 1:, :]
    differences = xp.abs(second - first)
    is_close = (differences > 0) & (differences * _HIDDEN < xp.abs(first))
    votes = xp.sum(xp.astype(is_close, rows.dtype), axis=-2)
    return xp.any(2 * votes > first.shape[-2], axis=-1)


def _of_pairs(runtime: Runtime) -> Runtime:
    paired: Any = object.__new__(Runtime)
    vars(paired).update(vars(runtime))
    paired.xp = PairNamespace(runtime.xp)
    paired.array = lambda x: Pair(runtime.xp, runtime.array(x))
    return paired


def remainder_of(step: Any, x: Array, below: Array, out: Array, given: Given) -> Array:
    """The exact result for rows ``x + below`` (..., n, p), less the ``out`` that the step gave for
    x. It is None if the step takes no pairs, and ``below`` may be. Cells that were made zero, and
    rows that were made flat, stay so."""
    runtime, xp = given.runtime, given.runtime.xp
    if not (isinstance(step, Step) and step._takes_pairs and runtime.itemsize == 8):
        return None
    rows, (n, p) = Pair(xp, x, below), x.shape[-2:]
    most = 4 * runtime.block_size // (COPIES * p)
    given = given._replace(runtime=_of_pairs(runtime))
    if given.weights is not None:  # It learns from all rows.
        given, most = given._replace(weights=Pair(xp, given.weights)), n
    with muted(DataWarning):  # The plain pass has given them.
        parts = [step._apply(rows[..., span, :], given).rows for span in spans(n, most)]
    rest = xp.concat([part.high for part in parts], axis=-2) - out
    rest += xp.concat([part.low for part in parts], axis=-2)
    varies = xp.any(out != out[..., :1], axis=-1, keepdims=True)
    return xp.where(xp.isfinite(rest) & (out != 0) & varies, rest, 0.0)


def training_remainder(step: Any, x: Array, below: Array, out: Array, given: Given) -> Array:
    """``remainder_of`` training rows, whose columns that were made constant stay so too."""
    remainder, xp = remainder_of(step, x, below, out, given), given.runtime.xp
    if remainder is None:
        return None
    return xp.where(xp.any(out != out[..., :1, :], axis=-2, keepdims=True), remainder, 0.0)


def refined(
    fitted: Any, x: Array, names: Any, runtime: Runtime, may_make_gaps: bool
) -> tuple[Array, Array]:
    """New rows after the ``fitted`` steps, and the remainder, which may be None."""
    remainder = None
    for step in flattened(fitted):
        out, new_names = apply(step, x, names, may_make_gaps)
        remainder = remainder_of(step, x, remainder, out, Given(runtime, Axis(names, x.shape[1])))
        x, names = out, new_names
    return x, remainder
