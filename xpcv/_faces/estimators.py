"""The scikit-learn estimators."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .._ground import checks
from .._ground.alerts import RankWarning, muted
from .._ground.libraries import Place, to_host
from .._ground.storage import packed, public, unpacked
from .._inputs import inputs
from .._inputs.inputs import Labels
from .._inputs.labelled import labels_of
from .._methods.classes.validation import cross_validate_classes
from .._methods.cross_validation import cross_validate
from .._methods.fitting import fit, fit_classifier
from .._splitting.replicates import SampleIds

_INPUT: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


def _any_rank() -> Any:
    """``max_components`` is only a ceiling, so data that hold fewer are no news."""
    return muted(RankWarning)


def _on_gpu(X: Any) -> bool:
    """scikit-learn's checks would take such an X to the host, so xpcv's own stand in."""
    return Place.of(X).on_gpu


def _host(x: Any) -> Any:
    return to_host(x) if _on_gpu(x) else x


class _SelfTuning(BaseEstimator):
    _labels = Labels()  # of the data that it was fitted to

    def __init__(
        self,
        max_components: int = 20,
        *,
        cv: Any = None,
        rule: str = "one-se",
        parsimony: float = 1.0,
        center: bool = True,
        scale: bool | str = False,
        scale_y: bool = False,
        method: str = "auto",
        backend: Any = None,
        random_state: Any = 0,
    ) -> None:
        self.max_components = max_components
        self.cv = cv
        self.rule = rule
        self.parsimony = parsimony
        self.center = center
        self.scale = scale
        self.scale_y = scale_y
        self.method = method
        self.backend = backend
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {name: packed(value) for name, value in super().__getstate__().items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: unpacked(value) for name, value in state.items()})

    def _model_options(self) -> dict[str, Any]:
        return {"model": self.model}

    def _tune(
        self, validate: Any, X: Any, y: Any, sample_weight: Any, groups: Any, **input_options: Any
    ) -> tuple[Any, Any, dict[str, Any]]:
        """Set ``cv_result_``; return X, y and the options of the last fit."""
        rows = Labels.of(X).rows
        given = {"y": y, "sample_weight": sample_weight, "groups": groups, "cv": self.cv}
        y, sample_weight, groups, cv = (
            inputs.aligned(*argument, rows) for argument in given.items()
        )
        if labels_of(stratify := getattr(cv, "stratify", None))[0] is not None:
            cv = dataclasses.replace(cv, stratify=inputs.aligned("stratify", stratify, rows))
        self._labels = Labels.of(X, y)
        y, sample_weight = _host(y), _host(sample_weight)
        if _on_gpu(X):
            X, y = validate_data(self, X, y, skip_check_array=True)
        else:
            X, y = validate_data(self, X, y, ensure_min_samples=3, **_INPUT, **input_options)
        if validate is cross_validate_classes:
            check_classification_targets(y)
        if sample_weight is not None:
            sample_weight = np.asarray(sample_weight)
        shared = ("center", "scale", "scale_y", "method", "backend")
        options = {name: getattr(self, name) for name in shared}
        options |= self._model_options() | {"sample_weight": sample_weight}
        used = X.shape[0] if sample_weight is None else np.count_nonzero(sample_weight)
        most = min(checks.count("max_components", self.max_components), used - 1, X.shape[1])
        seed = self.random_state
        if isinstance(seed, np.random.RandomState):
            seed = seed.randint(2**31 - 1)
        # scikit-learn's checks have taken the ids off X.
        splitting = {
            "cv": cv,
            "groups": SampleIds([rows]) if groups is None else groups,
            "rng": seed,
        }
        if isinstance(cv, Iterator):  # The last fit goes through it too.
            splitting["cv"] = list(cv)
        with _any_rank():
            self.cv_result_ = validate(X, y, max(most, 1), **splitting, **options)
        return X, y, options | splitting

    def _new_rows(self, X: Any) -> Any:
        check_is_fitted(self)
        if not hasattr(self, "feature_names_in_"):  # scikit-learn checks only labels that are text.
            X = inputs.aligned("X", X, self._labels.variables, axis=1)
        return validate_data(self, X, reset=False, skip_check_array=_on_gpu(X), **_INPUT)

    def _score(self, metric: Any, X: Any, y: Any, sample_weight: Any) -> float:
        rows = Labels.of(X, y).rows
        y = inputs.aligned_responses(inputs.aligned("y", y, rows), self._labels.responses)
        weights = _host(inputs.aligned("sample_weight", sample_weight, rows))
        return float(metric(_host(y), _host(self.predict(X)), sample_weight=weights))


class _Regression(MultiOutputMixin, RegressorMixin, _SelfTuning):
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the count by cross-validation, keeping ``groups`` together, and fit all rows."""
        X, y, options = self._tune(
            cross_validate, X, y, sample_weight, groups, multi_output=True, y_numeric=True
        )
        result, rule = self.cv_result_, {"rule": self.rule, "parsimony": self.parsimony}
        is_separate = options["model"] == "pls1" and np.ndim(y) == 2 and np.shape(y)[1] > 1
        self.n_components_ = (result.select_each if is_separate else result.select)(**rule)
        with _any_rank():
            self.model_ = fit(
                X, y, self.n_components_ if is_separate else max(self._count, 1), **options
            )
        self.coef_ = self.model_.coef(self._count).T
        self.intercept_ = self.model_.intercept(self._count)
        return self

    @property
    def _count(self) -> int:
        return int(np.max(self.n_components_))

    def predict(self, X: Any) -> np.ndarray:
        """Predictions (m,) or (m, r)."""
        X = self._new_rows(X)
        return self.model_.predict(X, self._count)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R2, with labelled arguments matched by label."""
        return self._score(r2_score, X, y, sample_weight)


@public("xpcv.sklearn")
class PCRegressionCV(_Regression):
    """Principal component regression, with the parameters and attributes of ``PLSRegressionCV``
    except ``model``."""

    def _model_options(self) -> dict[str, Any]:
        return {"model": "pcr"}


@public("xpcv.sklearn")
class PLSRegressionCV(_Regression):
    """PLS regression that chooses its number of components in ``fit``.

    Parameters
    ----------
    max_components : int, default 20
        Lowered if the data hold fewer.
    model : {"pls", "pls1", "cpls"}
    rule, parsimony
        As in ``CrossValidation.select``. If nothing beats the mean, 0 components are chosen.
    cv, center, scale, scale_y, method, backend
        As in ``cross_validate``. Unlike scikit-learn's ``PLSRegression`` it does not scale unless
        asked.
    random_state : int, default 0
        The seed of the splits.

    Attributes
    ----------
    n_components_ : int
        With ``"pls1"`` and several responses, a tuple of one for each.
    coef_ : array (p,) or (r, p)
    intercept_ : float or array (r,)
    cv_result_ : CrossValidation
    model_ : Model
    """

    def __init__(
        self,
        max_components: int = 20,
        *,
        model: str = "pls",
        cv: Any = None,
        rule: str = "one-se",
        parsimony: float = 1.0,
        center: bool = True,
        scale: bool | str = False,
        scale_y: bool = False,
        method: str = "auto",
        backend: Any = None,
        random_state: Any = 0,
    ) -> None:
        super().__init__(
            max_components,
            cv=cv,
            rule=rule,
            parsimony=parsimony,
            center=center,
            scale=scale,
            scale_y=scale_y,
            method=method,
            backend=backend,
            random_state=random_state,
        )
        self.model = model


@public("xpcv.sklearn")
class PLSClassifierCV(ClassifierMixin, _SelfTuning):
    """PLS discriminant analysis that chooses its number of components in ``fit``.

    The parameters are those of ``PLSRegressionCV``, with ``model``, ``decision`` and ``priors`` as
    in ``cross_validate_classes``, and ``balanced`` as in its ``select``. At least one component is
    used.

    Attributes
    ----------
    n_components_ : int
    classes_ : array (C,)
    cv_result_ : ClassValidation
    model_ : Classifier
    """

    def __init__(
        self,
        max_components: int = 20,
        *,
        model: str | None = None,
        decision: str | None = None,
        priors: Any = None,
        balanced: bool = True,
        cv: Any = None,
        rule: str = "one-se",
        parsimony: float = 1.0,
        center: bool = True,
        scale: bool | str = False,
        scale_y: bool = False,
        method: str = "auto",
        backend: Any = None,
        random_state: Any = 0,
    ) -> None:
        super().__init__(
            max_components,
            cv=cv,
            rule=rule,
            parsimony=parsimony,
            center=center,
            scale=scale,
            scale_y=scale_y,
            method=method,
            backend=backend,
            random_state=random_state,
        )
        self.model = model
        self.decision = decision
        self.priors = priors
        self.balanced = balanced

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Releases up to 0.2.0 had no other way.
        super().__setstate__({"decision": "max", "priors": None, "balanced": False} | state)

    def _model_options(self) -> dict[str, Any]:
        return {"model": self.model, "decision": self.decision, "priors": self.priors}

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose the count by cross-validation, keeping ``groups`` together, and fit all rows."""
        X, y, options = self._tune(cross_validate_classes, X, y, sample_weight, groups)
        count = self.cv_result_.select(self.rule, parsimony=self.parsimony, balanced=self.balanced)
        self.n_components_ = max(count, 1)
        with _any_rank():
            self.model_ = fit_classifier(X, y, self.n_components_, **options)
        self.classes_ = self.model_.classes
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Scores (m, C); for two classes, the second's lead over the first, (m,)."""
        X = self._new_rows(X)
        scores = self.model_.decision_function(X)
        with Place.of(scores).active():
            if self.model_.decision != "max":
                # scikit-learn wants weights and repeated rows to give the same scores, so the
                # degrees of freedom of the pooled covariance come off again.
                rows, classes = self.model_._explained._calibration.rows, self.model_.class_counts
                assert classes is not None
                scores = scores - Place.of(scores).xp.max(scores, axis=1, keepdims=True)
                scores = scores * (rows / max(rows - np.count_nonzero(classes), 1))
            return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """Labels (m,)."""
        X = self._new_rows(X)
        return self.model_.predict(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy, with labelled arguments matched by label."""
        return self._score(accuracy_score, X, y, sample_weight)
