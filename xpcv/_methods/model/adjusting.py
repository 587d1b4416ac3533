"""Correcting a model from reference values, and moving it to another instrument.

Both take the new rows about a new origin, so that they meet the model where its own rows did. Its
limits then need only allow for what the standards show to be left.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.alerts import DataWarning, muted
from ..._ground.libraries import to_host
from ..._inputs import inputs
from ..._inputs.inputs import Labels
from ..._preprocess import Chain
from ..._preprocess.axis import Axis
from ..._preprocess.cut import Cut
from ..._preprocess.grids import steps_in
from ..._preprocess.pds import PDS
from ..._preprocess.resample import Resample
from ..result import figure
from .adjustment import Adjustment
from .checking import sample_numbers
from .evaluation import reference_values, response_name
from .recognition import places_of

METHODS = ("offset", "pds")
_MOST_FOLDS = 30  # in which the standards are left out
_FAR_WORSE = 1.5  # times another's error, which ten standards seldom show by chance
_ROUNDING = 1e-9  # of a difference, which is all that an exact transfer leaves of it
_HELD_STEPS = 2  # of the second instrument's axis, by which it may end short of the first's


def _with_steps(model: Any, before: list[Any], after: list[Any], raw_names: Any = None) -> Any:
    schema = model._schema
    raw = schema.raw or replace(schema, origin=np.zeros(0), in_model=None)
    if raw_names is not None:
        raw = replace(
            raw, sample_shape=(len(raw_names),), labels=replace(raw.labels, variables=raw_names)
        )
    steps = [*before, *steps_in(schema.step), *after]
    return replace(
        model, _schema=replace(schema, step=Chain(*steps) if len(steps) > 1 else steps[0], raw=raw)
    )


def _on_axis_of(model: Any, X: Any) -> tuple[Any, str]:
    """A model that takes X's wavelengths, and a phrase if that has changed it."""
    raw, names = model._schema.raw or model._schema, Labels.of(X).variables
    try:
        inputs.aligned(
            "X", X, raw.labels.variables, axis=1, needed=None if model._schema.step else model._used
        )
        return model, ""
    except ValueError:
        theirs, ours = (
            Axis(names, len(names)),
            Axis(raw.labels.variables, len(raw.labels.variables)),
        )
        if theirs.wavelengths is None or ours.wavelengths is None or len(raw.sample_shape) > 1:
            raise
    if isinstance(first := next(iter(steps_in(model._schema.step)), None), Cut):
        ours = first._axis_after(ours)  # It need not reach what is cut off anyway.
    spacing = float(np.median(np.diff(np.sort(theirs.wavelengths))))
    step = Resample(list(ours.names), hold=_HELD_STEPS * spacing)
    step._band(theirs)
    low, high = theirs.wavelengths.min(), theirs.wavelengths.max()
    phrase = f" It takes {theirs.size:,} wavelengths from {low:g} to {high:g}."
    return _with_steps(model, [step], [], names), phrase


def _rows(model: Any, X: Any, all_columns: bool = False) -> np.ndarray:
    """(k, p) treated, and less the model's origin."""
    with model._schema.reading(X, None if all_columns else model._used) as new:
        return new.on_host().astype(float)


def _mean(rows: np.ndarray) -> np.ndarray:
    """Of each column's cells; 0 if it has none."""
    return np.nansum(rows, axis=0) / np.maximum(np.count_nonzero(~np.isnan(rows), axis=0), 1)


def _folds(samples: np.ndarray, fewest: int, what: str) -> tuple[np.ndarray, int]:
    """(F, k) the rows that each fold leaves out, and the number of samples."""
    samples = np.unique(samples, return_inverse=True)[1]
    if (count := int(samples.max(initial=-1)) + 1) < fewest:
        raise ValueError(
            f"{what} has {checks.counted(count, 'sample')}, but that takes {fewest} to tell its "
            "own error; about ten are advised."
        )
    return samples % _MOST_FOLDS == np.arange(min(count, _MOST_FOLDS))[:, None], count


def _moved(model: Any, shift: np.ndarray) -> Any:
    origin = model._schema.origin + shift
    return replace(
        model, x_mean=model._export(origin.copy()), _schema=replace(model._schema, origin=origin)
    )


def _usual_distances(model: Any, rows: np.ndarray) -> list[np.ndarray]:
    """The median q and h (G, A + 1) of treated and centred rows (k, p)."""
    schema = model._schema
    bare = replace(schema, origin=0 * schema.origin, step=None, raw=None, labels=Labels())
    with bare.reading(np.nan_to_num(rows)) as new:
        return [np.median(values, axis=0) for values in model._calibration.distances(new)]


def _with_room(calibration: Any, q: np.ndarray, h: np.ndarray) -> Any:
    """With limits for rows that usually lie so much further out."""
    if calibration is None or (held_out := calibration.held_out) is None:
        return calibration
    counts = np.minimum(np.arange(calibration.latent.count + 1), q.shape[1] - 1)
    q_spread, h_spread = (
        replace(spread, mean=spread.mean + more[:, counts])
        for spread, more in ((held_out.q, q), (held_out.h, h))
    )
    held_out = replace(held_out, q=q_spread, h=h_spread)
    return replace(calibration, held_out=held_out, core=_with_room(calibration.core, q, h))


def _recorded(model: Any, first: Any, X: Any, **fields: Any) -> Any:
    origin = first._adjustments[0].origin if first._adjustments else first._schema.origin
    with muted(DataWarning), model._reading(X) as new:
        places = places_of(model._calibration, new.about(origin - model._schema.origin))
    return replace(
        model,
        _adjustments=(*first._adjustments, Adjustment(origin=origin, places=places, **fields)),
    )


def _line(x: np.ndarray, y: np.ndarray, has_slope: bool) -> tuple[np.ndarray, np.ndarray]:
    """Levels and slopes (A + 1,) of y (k,) on the predictions x (A + 1, k)."""
    centred = x - x.mean(axis=1, keepdims=True)
    squares, slopes = np.vecdot(centred, centred), np.ones(len(x))
    if has_slope:
        np.divide(centred @ y, squares, slopes, where=np.ptp(x, axis=1) > 0)
    return y.mean() - slopes * x.mean(axis=1), slopes


def corrected(first: Any, X: Any, y: Any, has_slope: bool) -> Any:
    first._require_response("predictions to correct")
    model, phrase = _on_axis_of(first._settled(), X)
    calibration, latent = model._calibration, model._calibration.latent
    # An uncentred model's own rows lie about their mean, and not about its origin.
    centre = 0.0
    if not calibration.center and calibration.row_scores is not None:
        scores = calibration.row_weights @ calibration.row_scores[:, 0] / calibration.rows
        centre = (
            scores @ latent.loadings[0] / np.where(latent.x_factor > 0, latent.x_factor, np.inf)
        )
    rows, labels = _rows(model, X), replace(model._schema.labels, rows=Labels.of(X).rows)
    measured = reference_values(y, (len(rows), r := len(latent.y_mean)), labels, gaps=True)
    if not (is_known := ~np.isnan(measured)).any():
        raise ValueError("y has no value to correct by; give the samples' reference values.")
    rows = rows[is_known.any(axis=1)]
    with muted(DataWarning):
        before = to_host(model.predict(X)).reshape(measured.shape)
        model = _moved(model, _mean(rows) - centre)
        with model._reading(X) as new:
            gains = calibration.path(new) - latent.y_mean  # (A + 1, k, r)
    (levels, slopes), errors, span = np.empty((2, r)), np.empty((len(gains), r)), np.empty((2, r))
    sizes, parts = [], []
    for j, known in enumerate(is_known.T):
        name, x, truth = response_name(labels, j, r), gains[:, known, j], measured[known, j]
        samples = sample_numbers(labels.rows, np.nan_to_num(measured[:, [j]]), known)[known]
        folds, size = _folds(samples, 3 + has_slope, f"The correction of {name}")
        left = np.empty_like(x)
        for out in folds:
            level, slope = _line(x[:, ~out], truth[~out], has_slope)
            left[:, out] = truth[out] - level[:, None] - slope[:, None] * x[:, out]
        levels[j], slopes[j] = (values[-1] for values in _line(x, truth, has_slope))
        if has_slope and not (slopes[j] > 0 and np.ptp(x[-1]) > 0):
            raise ValueError(
                f"The reference values of {name} do not rise with its predictions, so no slope "
                "mends them; use samples that span its range, or correct only the bias."
            )
        errors[:, j], fitted = np.sqrt(np.mean(left**2, axis=1)), slopes[j] * x[-1]
        span[:, j] = truth.mean(), np.var(fitted) * size
        old = truth - before[known, j]
        by = f"a slope of {figure(slopes[j])} and " * has_slope + f"a bias of {figure(old.mean())}"
        sizes.append(size)
        parts.append(
            f"Corrected {name} for {by} from {checks.counted(size, 'sample')}: their RMSEP goes "
            f"from {figure(np.sqrt(np.mean(old**2)))} to {figure(errors[-1, j])}, each left out in "
            "turn."
        )
    latent = replace(
        latent,
        y_mean=levels,
        y_loadings=latent.y_loadings * slopes.reshape(len(latent.weights), 1, -1),
    )
    y_loadings = model._export((to_host(model.y_loadings).T * slopes).T)
    if calibration.held_out is not None:  # The new instrument may be the noisier.
        q = (
            _usual_distances(model, rows - _mean(rows) + centre)[0]
            * (len(rows) / (len(rows) - 1)) ** 2
        )
        calibration = _with_room(calibration, np.maximum(q - calibration.held_out.q.mean, 0), 0 * q)
    model = replace(model, y_loadings=y_loadings, _calibration=replace(calibration, latent=latent))
    kind, description = "slope" if has_slope else "bias", " ".join(parts) + phrase
    return _recorded(
        model,
        first,
        X,
        kind=kind,
        description=description,
        samples=min(sizes),
        errors=errors,
        span=span,
    )


def _standardiser(
    second: np.ndarray, master: np.ndarray, axis: Axis, method: str
) -> tuple[Any, Any]:
    """Any step, and a function of rows that applies it."""
    if method == "offset":
        return None, lambda rows: rows
    step = PDS._fitted(second, master, axis)
    return step, lambda rows: step._on_columns(rows, axis.names)[0]


def _left_by(
    method: str, second: np.ndarray, master: np.ndarray, axis: Axis, folds: np.ndarray
) -> np.ndarray:
    """(k, p) how far each standard stays from the master's, when the others make the transfer."""
    left = np.empty_like(second)
    for out in folds:
        differences = _standardiser(second[~out], master[~out], axis, method)[1](second) - master
        left[out] = differences[out] - _mean(differences[~out])
    return left


def transferred(first: Any, X: Any, X_master: Any, method: str) -> Any:
    is_pds = checks.choice("method", method, METHODS) == "pds"
    (model, phrase), ids = _on_axis_of(first._settled(), X), Labels.of(X).rows
    second, master = (
        _rows(model, X, is_pds),
        _rows(first, inputs.aligned("X_master", X_master, ids), is_pds),
    )
    if len(second) != len(master):
        raise ValueError(
            f"X has {checks.counted(len(second), 'row')} and X_master {len(master):,}; pass the "
            "same samples on both instruments, in the same order."
        )
    schema, latent = model._schema, model._calibration.latent
    if is_pds and (np.isnan(second + master).any() or len(schema.sample_shape) > 1):
        raise ValueError("PDS needs plain spectra with no gaps; transfer by an offset instead.")
    axis = Axis(schema.labels.variables, len(schema.origin))
    folds, size = _folds(sample_numbers(ids, None, np.ones(len(second), bool)), 3, "The transfer")
    left = _left_by(method, second, master, axis, folds)
    step, apply = _standardiser(second, master, axis, method)
    # The step will be given rows that have not lost the origin.
    shift = _mean(apply(second) - master) + apply(schema.origin[None])[0] - schema.origin
    model = _moved(model if step is None else _with_steps(model, [], [step]), shift)
    model = replace(
        model, _calibration=_with_room(model._calibration, *_usual_distances(model, left))
    )

    def size_of(differences: np.ndarray, count: int) -> np.ndarray:
        return np.sqrt(np.mean((np.nan_to_num(differences) @ latent.coef(count).T) ** 2, axis=0))

    errors = np.array([size_of(left, count) for count in range(latent.count + 1)])
    description = (
        f"Transferred by {'PDS' if is_pds else 'an offset'} from {checks.counted(size, 'sample')}"
    )
    if model._kind.supervised:
        before = size_of(second - master, latent.count)

        def shown(after: np.ndarray) -> list[str]:
            return list(map(figure, after * (after > _ROUNDING * before)))

        gaps = zip(before, shown(errors[-1]))
        listed = [
            f"{response_name(schema.labels, j, errors.shape[1])} from {figure(old)} to {new}"
            for j, (old, new) in enumerate(gaps)
        ]
        description += (
            ", which takes the difference from the master's predictions of "
            f"{checks.listing(listed)}, each left out in turn"
        )
        if is_pds:  # It blurs bands that are narrower than its window.
            plain = size_of(_left_by("offset", second, master, axis, folds), latent.count)
            if (_FAR_WORSE * plain < errors[-1]).all():
                description += f". An offset does better, with {', '.join(shown(plain))}"
    fields = {"samples": size, "errors": errors, "span": np.ones((2, errors.shape[1]))}
    return _recorded(model, first, X, kind=method, description=f"{description}.{phrase}", **fields)
