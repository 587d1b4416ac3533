"""Others' steps: plain functions, and transformers in scikit-learn's manner."""

import inspect
import sys
from typing import Any

import numpy as np

from .._ground import checks


def is_transformer(step: Any) -> bool:
    return hasattr(step, "fit") and hasattr(step, "transform")


def _with_parts(step: Any) -> list[Any]:
    """The step, and those that a Pipeline or the like holds."""
    parts = step.get_params(deep=True).values() if hasattr(step, "get_params") else ()
    return [step, *filter(is_transformer, parts)]


def _takes_weights(step: Any) -> bool:
    return "sample_weight" in inspect.signature(step.fit).parameters


def fitted(step: Any, X: Any, y: Any, sample_weight: Any) -> Any:
    """A transformer after its ``fit``. The weights reach each of its parts that takes any."""
    takers = [] if sample_weight is None else list(filter(_takes_weights, _with_parts(step)))
    takers = [taker for taker in takers if getattr(taker, "_learns", True)]
    if not takers:
        step.fit(X, y)
    elif takers[0] is step:
        step.fit(X, y, sample_weight=sample_weight)
    else:
        with checks.optional_module("sklearn", "sklearn").config_context(
            enable_metadata_routing=True
        ):
            for taker in takers:
                if hasattr(taker, "set_fit_request"):
                    taker.set_fit_request(sample_weight=True)
            step.fit(X, y, sample_weight=sample_weight)
    return step


def _goes_by_name(step: Any) -> bool:
    """Whether it has a ColumnTransformer that picks columns by label or by a rule."""
    if "sklearn.compose" not in sys.modules:
        return False
    kind = sys.modules["sklearn.compose"].ColumnTransformer
    picks = [
        entry[2]
        for part in _with_parts(step)
        if isinstance(part, kind)
        for entry in part.transformers
    ]
    picks = [
        [pick.start, pick.stop] if isinstance(pick, slice) else np.ravel(pick) for pick in picks
    ]
    return any(isinstance(item, str) or callable(item) for listed in picks for item in listed)


def as_it_takes(step: Any, x: np.ndarray, names: Any) -> Any:
    """Rows for a transformer: an array, which every one takes, unless it needs the labels."""
    if names is None or not _goes_by_name(step):
        return x
    return checks.optional_module("pandas", "cli").DataFrame(x, columns=list(map(str, names)))


def names_after(step: Any, names: Any, before: int, after: int) -> Any:
    """The labels of a fitted step's ``after`` columns, given those of its input, or None if they
    are unknown. Columns that it merely keeps have their own labels, whatever the type."""
    if names is None:
        return None
    texts = list(map(str, names))
    try:
        given = list(step.get_feature_names_out(np.array(texts, object)))
    except (AttributeError, TypeError, ValueError):  # It does not say.
        given = []
    if len(given) != after or given == texts:
        return names if after == before else None
    places = {text: j for j, text in enumerate(texts)}
    # A ColumnTransformer puts its part's name in front.
    bare = [name if name in places else str(name).partition("__")[2] for name in given]
    if len(places) < before or len(set(bare)) < after or not places.keys() >= set(bare):
        return tuple(map(str, given))
    kept = [places[name] for name in bare]
    return tuple(names[j] for j in kept) if isinstance(names, tuple) else names[kept]
