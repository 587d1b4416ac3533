"""What a model predicts, over what range, how well and how surely, in a few plain sentences."""

from typing import Any

import numpy as np

from ..._ground import checks
from ..._ground.libraries import to_host
from ..._inputs.axis import positions_of
from ..._methods.result import figure
from ..._preprocess.registry import spelling_of
from . import explaining


def about(interval: Any, factor: float = 1, unit: str = "") -> str:
    low, high = (f"{figure(factor * end, 2)}{unit}" for end in interval)
    return f"approximate 95% interval {low} to {high}"


def error_of(result: Any) -> str:
    if hasattr(result, "classes"):
        margin = about(to_host(result.nested_balanced_error_interval), 100, "%")
        rate, guessing = to_host(result.nested_balanced_error_rate), result._guessing
        return (
            f"an error rate of {figure(100 * rate)}%, balanced over the classes ({margin}; "
            f"guessing gives {figure(100 * guessing)}%)"
        )
    errors = np.ravel(to_host(result.nested_rmse))
    names = explaining.response_names(result, len(errors))
    ends = to_host(result.nested_rmse_interval).reshape(2, -1).T
    listed = [
        f"{figure(error)} for {name} ({about(two)})"
        for error, name, two in zip(errors, names, ends)
    ]
    return f"an RMSEP of {checks.listing(listed, 4)}"


def _from_what(model: Any) -> str:
    schema = model._schema
    raw = schema.raw or schema
    text, positions = (
        checks.counted(int(np.prod(raw.sample_shape)), "variable"),
        positions_of(raw.labels.variables),
    )
    if (
        positions is not None
        and len(positions) > 2
        and abs(np.sign(np.diff(positions)).sum()) == len(positions) - 1
        and positions.max() != len(positions)
    ):
        text += f" ({positions[0]:g} to {positions[-1]:g})"
    return text + ("" if schema.step is None else f", after {spelling_of(schema.step)}")


def _of_response(model: Any, j: int, name: str, quoted: Any) -> str:
    """``quoted`` is a nested RMSEP and its interval, if one was found."""
    text, references = f"This model predicts {name}", model._references(j)
    count = model.n_components[j] if np.ndim(model.n_components) else model.n_components
    if references is not None:
        low, high = _ends(references)
        text += (
            f" from {low} to {high}, the range of its {np.count_nonzero(~np.isnan(references)):,} "
            "calibration rows"
        )
    text += f". It takes {_from_what(model)}, and has {checks.counted(int(count), 'component')}."
    if (residuals := model._baseline(j).residuals) is None or not len(residuals):
        return text
    if quoted is not None:
        error, (low, high) = quoted
        text += (
            f" On new samples like those, expect an error (RMSEP) of {figure(error, 2)}; it is "
            f"likely to lie between {figure(low, 2)} and {figure(high, 2)}."
        )
    else:
        error = np.sqrt(np.mean(residuals**2))
        what = (
            "Since it was adjusted, allow for an error of"
            if getattr(model, "adjustments", ())
            else "Its held-out error is"
        )
        text += f" {what} {figure(error, 2)}."
    return (
        f"{text} On such samples, about 19 in 20 predictions lie within ±{figure(2 * error, 2)} of "
        "the reference."
    )


def _ends(values: np.ndarray) -> list[str]:
    """To three digits, or as many as tell them apart."""
    low, high = np.nanmin(values), np.nanmax(values)
    digits = 3 + max(
        0, int(np.log10(max(abs(low), abs(high)) / (high - low)) - 0.5) if high > low else 0
    )
    return [figure(end, digits) for end in (low, high)]


def summary_of(model: Any, nested: Any = None) -> list[str]:
    """A paragraph for each response. ``nested`` is the double cross-validation behind it."""
    if members := model._members():
        parts = nested._members() if nested is not None else [None] * len(members)
        return [line for member, part in zip(members, parts) for line in summary_of(member, part)]
    done, tuned = list(getattr(model, "adjustments", ())), getattr(model, "_tuned", None)
    size = (
        f"It takes {_from_what(model)}, and has "
        f"{checks.counted(int(np.max(model.n_components)), 'component')}."
    )
    if getattr(model, "classes", None) is not None:
        counts = getattr(model, "class_counts", None)
        names = [str(name) for name in model.classes]
        if counts is not None:
            names = [f"{name} ({count:,} rows)" for name, count in zip(names, counts)]
        text = f"This model tells apart {checks.listing(names, 12)}. {size}"
        rate = interval = None
        if nested is not None and nested.nested_balanced_error_interval is not None:
            rate, interval = (
                nested.nested_balanced_error_rate,
                nested.nested_balanced_error_interval,
            )
        elif tuned:
            rate, interval = tuned[0].error, tuned[0].interval
        if rate is not None:
            low, high = (figure(100 * end, 2) for end in to_host(interval))
            alike = ", with every class counting the same" * getattr(model, "_balanced", True)
            text += (
                f" On new samples like those, expect it to get {figure(100 * to_host(rate), 2)}% "
                f"wrong{alike}; that is likely to lie between {low}% and {high}%."
            )
        return [f"{text} {model._verdict(tuned[0])}" if tuned else text]
    if not tuned and model.y_loadings is None:
        share = figure(100 * to_host(model.explained_variance)[-1])
        rows = checks.counted(model.scores.shape[0], "row")
        return [f"This PCA of {rows} explains {share}% of their variance. {size}", *done]
    names = explaining.response_names(model, len(tuned or model._calibration.latent.y_mean))
    quoted: list[Any] = (
        [(part.error, part.interval) for part in tuned] if tuned else [None] * len(names)
    )
    if nested is not None and nested.nested_rmse_interval is not None:
        ends = to_host(nested.nested_rmse_interval).reshape(2, -1).T
        quoted = list(zip(np.ravel(to_host(nested.nested_rmse)), ends))
    shown = names[: explaining.MOST_RESPONSES]
    lines = [_of_response(model, j, name, quoted[j]) for j, name in enumerate(shown)]
    if tuned:
        lines = [f"{line} {model._verdict(part)}" for line, part in zip(lines, tuned)]
    return [*lines, *done]
