"""The fitted model's public face."""

import dataclasses
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._engine.kinds import KINDS, Kind
from ..._ground import checks
from ..._ground.alerts import DataWarning, muted, warn
from ..._ground.libraries import Array, Place, to_host
from ..._ground.spelling import ArgumentError
from ..._ground.storage import public, saved_as
from ..._inputs.weights import is_listed
from ..._model_file import archive, content
from ..images import maps
from ..new_rows import NewRows, Schema
from ..result import Columns, Seeded, by_response, chosen_labels
from . import adjusting
from .adjustment import Adjustment, in_force
from .calibration import SOURCES, Calibration, Predicted
from .checking import Baseline
from .distances import Distances
from .evaluation import Evaluation, TestRun, evaluation, final_values
from .impute import TrainingRows, imputed
from .intervals import Formula, Interval, warn_if_negative
from .latent import safe_ratio
from .orthogonal import Orthogonal
from .outliers import Outliers, grade_by_sum, grade_screened
from .recognition import calibration_rows


@saved_as("model")
@public()
@dataclass(frozen=True, repr=False, eq=False)
class Model(Seeded):
    """A model of all rows, holding every count of components from 0 to ``n_components``.

    Methods take the count to use as ``n_components``; by default it is all of them. Matrices have
    a column per component, and apply to centred and scaled X. ``"pls1"`` with 2-D y is a model
    per response, so its matrices and distances gain a last axis r. Each component's largest
    weight is positive. In an ``"opls"`` model the first component is the predictive one, and rises
    with y; the others are orthogonal to y. With ``preprocess``, X here means its result, but every
    method takes raw rows. Plot kinds: ``"coefficients"``, ``"vip"``, ``"loadings"``, ``"scores"``,
    ``"variance"``, and for OPLS ``"s-plot"``.

    Attributes
    ----------
    model, method : str
        The kind of model, and the form that fitted it.
    n_components : int
    scores : array (n, A)
        Orthogonal, as in NIPALS, unless X had gaps. For N-PLS they are X times the weights, and
        not orthogonal.
    loadings : array (p, A)
        ``scores @ loadings.T`` is the least-squares fit of X.
    weights : array (p, A)
        Of unit length.
    rotations : array (p, A)
        They give the scores from X without deflating it.
    y_loadings : array (r, A), (A,) for 1-D y, or None for PCA
        ``scores @ y_loadings.T`` is the fit of centred y, in y's own units.
    mode_weights : tuple of arrays (J, A), (K, A), ..., or None
        For N-PLS, the vectors whose outer products are the weights.
    x_mean, x_scale : array (p,)
        What is taken off X, and what it is then divided by (infinite for a column that is
        constant or not among ``variables``).
    explained_variance : array (A + 1,)
        The share of X's sum of squares that the first 0 to A columns of the scores explain: R2X.
    explained_variance_y : array (A + 1[, r]), or None for PCA
        The share of y's that the models of 0 to A components explain: R2Y.
    seed, groups, grouped_by
        Of the folds behind its intervals and limits, as in ``CrossValidation``.
    """

    model: str
    method: str
    n_components: int
    scores: Array
    loadings: Array
    weights: Array
    rotations: Array
    y_loadings: Array
    mode_weights: tuple[Array, ...] | None
    x_mean: Array
    x_scale: Array
    explained_variance: Array
    explained_variance_y: Array
    _schema: Schema = field(kw_only=True)
    _calibration: Calibration = field(kw_only=True)
    _training: TrainingRows | None = field(kw_only=True)
    _n_variables: int | None = field(kw_only=True, default=None)  # if only some were chosen
    _orthogonal: Orthogonal | None = field(kw_only=True, default=None)
    _measured: np.ndarray | None = field(kw_only=True, default=None)  # (n, r), to colour plots by
    _adjustments: tuple[Adjustment, ...] = field(kw_only=True, default=())

    @property
    def preprocess(self) -> Any:
        """The step that new rows go through, as fitted to the training rows; or None."""
        return self._schema.step

    @property
    def held_out_scores(self) -> Array:
        """``scores`` as each row gets them from a fold model that never saw it, turned to this
        model's axes. They are NaN for a row that no fold tests, and None for PCA."""
        held_out = self._settled()._calibration.held_out
        if held_out is None or held_out.scores is None:
            return None
        return self._export(self._by_set(held_out.scores, 1))

    def _settle_later(self, settle: Callable[["Model"], "Model"]) -> None:
        """Put off costly work on the held-out rows until something depends on them."""
        vars(self)["_settle"] = settle

    def _settled(self) -> "Model":
        if (settle := vars(self).get("_settle")) is not None:
            vars(self)["_calibration"] = settle(self)._calibration
            vars(self).pop("_settle", None)
        return self

    def __getstate__(self) -> dict[str, Any]:
        self._settled()
        return super().__getstate__()

    @property
    def _kind(self) -> Kind:
        return KINDS[self.model]

    def _count(self, n_components: Any, minimum: int = 0) -> int:
        if n_components is None:
            return self.n_components
        return checks.count("n_components", n_components, minimum, self.n_components)

    def _require_response(self, what: str) -> None:
        if not self._kind.supervised:
            raise ValueError(
                f"A {self.model!r} model has no response, so no {what}; fit model='pcr'."
            )

    def _export(self, x: np.ndarray) -> Array:
        dtype = np.dtype("float32" if self._calibration.eps > 1e-10 else "float64")
        return Place.of(self.scores).deliver(x, dtype)

    @property
    def _has_sets(self) -> bool:
        return self._kind.separate and not self._schema.y_is_vector

    def _by_set(self, x: np.ndarray, axis: int) -> np.ndarray:
        """Move the axis G to the end, or drop it if there is just the one model."""
        return np.moveaxis(x, axis, -1) if self._has_sets else x.squeeze(axis)

    def _as_sample(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(*self._schema.sample_shape, *x.shape[1:]) if self._kind.multiway else x

    @property
    def _used(self) -> np.ndarray | None:
        """(p,) the variables that new rows need, if only some were chosen."""
        used = self._calibration.latent.x_factor > 0
        return used if 0 < (self._n_variables or 0) < len(used) and used.any() else None

    def _reading(self, X: Any) -> AbstractContextManager[NewRows]:
        return self._schema.reading(X, self._used)

    def coef(self, n_components: int | None = None) -> Array:
        """Coefficients (p[, r]) for X in raw units; for N-PLS in the shape of a sample."""
        self._require_response("coefficients")
        coef = self._as_sample(self._calibration.latent.coef(self._count(n_components)).T)
        return self._export(coef[..., 0] if self._schema.y_is_vector else coef)

    def intercept(self, n_components: int | None = None) -> Array:
        """The intercept ([r]) that goes with ``coef``."""
        self._require_response("intercept")
        latent = self._calibration.latent
        level = latent.y_mean - latent.coef(self._count(n_components)) @ self._schema.origin
        return self._export(level[..., 0] if self._schema.y_is_vector else level)

    @maps
    def predict(self, X: Any, n_components: int | None = None) -> Array:
        """Predictions (m[, r]), in X's library. Labelled columns are matched by label."""
        self._require_response("predictions")
        count = self._count(n_components)
        with self._reading(X) as new:
            return new.export(self._calibration.predictions(new, count), by_response=True)

    @maps
    def transform(self, X: Any, n_components: int | None = None) -> Array:
        """Scores (m, A) of new rows."""
        calibration, count = self._calibration, self._count(n_components)
        with self._reading(X) as new:
            if self._orthogonal is None:
                mixing = calibration.latent.mixing(self._kind)[:, :count, :count]
                scores = calibration.scores(new, count).swapaxes(0, 1) @ mixing  # (G, m, count)
                return new.export(self._by_set(scores, 0))
            rotations = self._orthogonal.rotations(count)
            if new.has_gaps:
                return new.export(calibration.completed(new, count) @ rotations.T)
            return new.export(new.times(rotations * calibration.latent.x_factor))

    def vip(self, n_components: int | None = None, *, orthogonal: bool = False) -> Array:
        """Variable importance in projection, (p,), whose mean square is 1.

        ``vip[j]**2 = p * sum(s[a] * weights[j, a]**2) / sum(s[a])``, where ``s[a]`` is the sum of
        squares of y (scaled if ``scale_y``, and over all responses) that component a explains.
        It is 0 if nothing is explained. With ``variables``, p counts those chosen.

        For OPLS it is that of the predictive component, or of the ``orthogonal`` ones, as in ropls:
        with unit loadings for the weights, and the sums of squares of X for s.
        """
        self._require_response("VIP")
        latent, count = self._calibration.latent, self._count(n_components)
        variables = self._n_variables or len(latent.x_factor)
        if checks.flag("orthogonal", orthogonal) and not self._kind.orthogonalises:
            raise ValueError(f"orthogonal=True needs model='opls', but this is {self.model!r}.")
        if self._orthogonal is not None:
            return self._export(self._orthogonal.vip(count, orthogonal, variables))
        importance = self._calibration.y_importance.reshape(len(latent.weights), 1, -1)
        explained = np.sum(latent.y_loadings[:, :count] ** 2 * importance, axis=2, keepdims=True)
        shares = safe_ratio(explained, explained.sum(axis=1, keepdims=True))
        vip = np.sqrt(variables * np.sum(shares * latent.weights[:, :count] ** 2, axis=1))
        return self._export(self._as_sample(self._by_set(vip, 0)))

    @property
    def variables(self) -> np.ndarray:
        """The labels of the variables that it was fitted to, or their positions, as a NumPy array.
        With ``variables``, after a search, or in a sparse model, those are the chosen ones."""
        return chosen_labels(self._schema.labels, self._chosen)

    @property
    def _chosen(self) -> np.ndarray:
        """(p,) for any response. A sparse model chooses by its weights."""
        if self._kind.has_threshold and self.n_components:
            return np.any(to_host(self.weights).reshape(len(self._schema.origin), -1), axis=1)
        masks = [
            np.ones(len(model._schema.origin), bool) if model._used is None else model._used
            for model in self._members() or [self]
        ]
        return np.any(masks, axis=0)

    def variable_frame(self, n_components: int | None = None) -> Any:
        """A pandas DataFrame with a row for each of the ``variables``: its VIP and coefficients."""
        labels, p = self._schema.labels, len(self._chosen)
        columns: Columns = {}
        for name, values in (("vip", self.vip(n_components)), ("coef", self.coef(n_components))):
            values = to_host(values).reshape(p, -1)[self._chosen]
            columns |= by_response(name, values[:, 0] if values.shape[1] == 1 else values, labels)
        pandas = checks.optional_module("pandas", "cli")
        return pandas.DataFrame(columns, pandas.Index(self.variables.tolist()))

    def selectivity_ratio(self, n_components: int | None = None) -> Array:
        """(p[, r]) each variable's sum of squares along the fitted y, over what is left of it."""
        self._require_response("selectivity ratio")
        ratios = self._as_sample(self._calibration.selectivity_ratios(self._count(n_components)).T)
        return self._export(ratios[..., 0] if self._schema.y_is_vector else ratios)

    def s_plot(self, n_components: int | None = None) -> tuple[Array, Array]:
        """For OPLS, the covariance (p,) and the correlation (p,) of the predictive score with each
        centred and scaled variable."""
        if self._orthogonal is None:
            raise ValueError(
                f"s_plot needs model='opls' with a component, but this is {self.model!r} with "
                f"{self.n_components}; fit one."
            )
        parts, stage = self._orthogonal, self._count(n_components, 1) - 1
        variance = parts.squares[0, stage] / max(self._calibration.rows - 1, 1)
        return self._export(parts.loadings[0, stage] * variance), self._export(
            parts.correlations[stage].copy()
        )

    @maps
    def distances(self, X: Any, level: float = 0.95, limits: str = "held-out") -> Distances:
        """Residual and score distances of rows for every count, with critical limits.

        Parameters
        ----------
        level : float, default 0.95
        limits : {"held-out", "training"}
            The rows whose distances set the limits. Training rows lie closer than new ones do, so
            their limits suit only them, and a PV-set's diagnostics. Held-out limits ignore the
            calibration's ``outliers``.
        """
        level, limits = checks.fraction("level", level), checks.choice("limits", limits, SOURCES)
        q_limit, h_limit = self._calibration.limits(level, limits)
        with self._reading(X) as new:
            q, h = self._calibration.distances(new)
            outside = (q > q_limit) | (h > h_limit)
            core, judged = self._calibration.judge(new, limits)
            if core is not self._calibration:
                is_past = np.greater(
                    core.distances(judged), np.array(core.limits(level, limits))[:, None]
                )
                outside |= is_past.any(axis=0)[..., : self.n_components + 1]
            q, h, outside = (
                new.export(self._by_set(x.transpose(2, 1, 0), 1)) for x in (q, h, outside)
            )
            q_limit, h_limit = (new.export(self._by_set(x, 0)) for x in (q_limit, h_limit))
            return Distances(
                q, h, q_limit, h_limit, outside, level, _labels=self._schema.labels_for(new)
            )

    def outliers(
        self,
        n_components: int | None = None,
        level: float = 0.95,
        *,
        outlier_level: float = 0.99,
        robust: bool | None = None,
    ) -> Outliers:
        """Grade each calibration row by its held-out q, h and residual of y.

        They come from folds that were fitted without the suspect rows, so that outliers cannot
        hide each other. The model itself keeps every row.

        Parameters
        ----------
        n_components : int, optional
            By default the model's; or if ``fit`` chose that, more where the sound rows bear them.
        level : float, default 0.95
            The share of ordinary rows that are regular. The others are extreme.
        outlier_level : float, default 0.99
            The chance that ordinary rows hold no outlier at all.
        robust : bool, optional
            Grade as mdatools does instead: by the sum of the fitted q and h and the residual, each
            as a scaled chi-square that is fitted by its quartiles (True) or its moments (False).
        """
        count, screening = self._count(n_components), self._calibration.screening
        levels = checks.fraction("level", level), checks.fraction("outlier_level", outlier_level)
        is_screened = robust is None and screening is not None
        calibration = (self if is_screened else self._settled())._calibration
        q, h, residual, weights = calibration.of_training_rows(count)
        if screening is not None and is_screened:
            at = screening.count if n_components is None else count
            graded = grade_screened(screening, at, weights, *levels)
        else:
            has_residual = calibration.q.mean[:, count] > calibration.rounding_floor()[:, 0]
            of_y, robust = residual if self._kind.supervised else None, robust or False
            graded = grade_by_sum(
                q * has_residual, h, of_y, weights, *levels, checks.flag("robust", robust)
            )
        residual = self._export(residual[:, 0] if self._schema.y_is_vector else residual)
        return Outliers(
            self._export(self._by_set(q, 1)),
            self._export(self._by_set(h, 1)),
            residual if self._kind.supervised else None,
            self._export(graded.x_distance),
            self._export(graded.y_distance),
            graded.extreme_limit,
            graded.outlier_limit,
            graded.grade,
            count,
            graded.reason,
            _labels=self._schema.labels,
            _by_sum=not is_screened,
        )

    @maps
    def leverage(self, X: Any, n_components: int | None = None) -> Array:
        """``t' (T'T)^-1 t`` for each row, (m,), plus 1 / n if the model is centred."""
        count = self._count(n_components)
        with self._reading(X) as new:
            [leverage] = self._calibration.map_predictions(
                new, count, lambda rows: (rows.leverage,)
            )
            return new.export(self._by_set(leverage, 1))

    def _formula(
        self,
        count: int,
        source: str,
        reference: Any,
        x_variance: Any,
        residual: Any,
        pseudo_rank: Any,
    ) -> Formula:
        self._require_response("standard errors")
        if pseudo_rank is not None:
            checks.count("pseudo_rank", pseudo_rank, 1, self.n_components)
            if x_variance is None and residual is None:
                raise ArgumentError(
                    "pseudo_rank",
                    pseudo_rank,
                    "adds a bias that the calibration error already "
                    "holds; drop it, or pass x_variance or residual_variance too.",
                )
        is_held_out = source != "training" and x_variance is None and residual is None
        calibration = (self._settled() if is_held_out else self)._calibration
        if is_held_out and calibration.held_out is not None and calibration.held_out.groups == 2:
            warn(
                "With only 2 groups, one difference between them is all that says how far a new "
                "group may lie, so these intervals are rough. Calibrate on more groups.",
                DataWarning,
            )
        return calibration.formula(
            count, source, self._schema.labels, reference, x_variance, residual
        )

    @maps
    def standard_error(
        self,
        X: Any,
        n_components: int | None = None,
        *,
        residuals: str = "held-out",
        reference_variance: Any = None,
        x_variance: Any = None,
        residual_variance: Any = None,
        pseudo_rank: int | None = None,
    ) -> Array:
        """The standard error (m[, r]) of each prediction of the true value.

        It is ``sqrt((1 + leverage) * s**2 - reference_variance)``, and NaN (with a warning) where
        that is negative. Giving ``x_variance`` or ``residual_variance`` switches to Faber & Bro's
        eq. 8, with any variance not given taken as 0.

        Parameters
        ----------
        residuals : {"held-out", "training"}
            The rows whose errors give s. With ``"training"`` it is the MSEC of their eq. 9, which
            is too small wherever the model fits noise in X.
        reference_variance : float or array (r,), optional
            Of the measurement error in the training y.
        x_variance : float or array (p,), optional
            Of the measurement error in X, in raw units.
        residual_variance : float or array (r,), optional
            Of the part of the true y that the true X does not determine.
        pseudo_rank : int, optional
            For eq. 8, the number of components that carry signal. If fewer are used, the square
            of what the others would add to the prediction is added as bias.
        """
        count = self._count(n_components)
        formula = self._formula(
            count,
            checks.choice("residuals", residuals, SOURCES),
            reference_variance,
            x_variance,
            residual_variance,
            pseudo_rank,
        )

        def errors_of(rows: Predicted) -> tuple[np.ndarray]:
            errors = rows.standard_error(formula)
            return (self._widened(errors, rows, count, None, formula.reference),)

        with self._reading(X) as new:
            [errors] = self._calibration.map_predictions(new, count, errors_of, pseudo_rank)
            warn_if_negative(errors, "standard errors")
            return new.export(errors, by_response=True)

    @maps
    def prediction_interval(
        self,
        X: Any,
        n_components: int | None = None,
        level: float = 0.95,
        *,
        residuals: str = "held-out",
        covers: str | None = None,
        reference_variance: Any = None,
        x_variance: Any = None,
        residual_variance: Any = None,
        pseudo_rank: int | None = None,
    ) -> Interval:
        """Intervals from Student's t that widen with leverage, with flags for unusual rows.

        They also follow an error that grows with the prediction, and widen for a row's gaps.
        ``residuals`` and the variances are as in ``standard_error``.

        Parameters
        ----------
        level : float, default 0.95
        covers : {"true", "reference"}, optional
            The true value, or a new reference measurement of it. By default ``"true"`` if any
            variance is given; without one, the reference's own error cannot be taken out.
        """
        from scipy.special import ndtri, stdtrit

        count, level = self._count(n_components), checks.fraction("level", level)
        formula = self._formula(
            count,
            checks.choice("residuals", residuals, SOURCES),
            reference_variance,
            x_variance,
            residual_variance,
            pseudo_rank,
        )
        informed = any(v is not None for v in (reference_variance, x_variance, residual_variance))
        covers = ("true" if informed else "reference") if covers is None else covers
        if checks.choice("covers", covers, ("true", "reference")) == "true" and not informed:
            raise ValueError("covers='true' needs reference_variance; pass 0 if y has no error.")
        tail = (1 + level) / 2
        quantile = (
            ndtri(tail) if np.isinf(formula.freedom).all() else stdtrit(formula.freedom, tail)
        )

        def bounds(rows: Predicted) -> tuple[np.ndarray, ...]:
            centre, half = (
                rows.prediction,
                quantile * rows.standard_error(formula, covers != "true"),
            )
            half = self._widened(half, rows, count, tail, formula.reference * (covers == "true"))
            many_gaps: Any = (rows.of_gaps > rows.variance(formula)).any(axis=1)
            return centre - half, centre + half, centre, many_gaps

        with self._reading(X) as new:
            parts = self._calibration.map_and_flag(new, count, bounds, pseudo_rank, residuals)
            warn_if_negative(parts[0], "intervals")
            return Interval._of(new, parts, level, covers, self._schema.labels_for(new))

    def _widened(
        self, half: np.ndarray, rows: Predicted, count: int, tail: float | None, noise: Any
    ) -> np.ndarray:
        for adjustment in in_force(self._adjustments):
            half = adjustment.widened(half, rows.prediction, count, tail, noise)
        return half

    def evaluate(
        self, X: Any, y: Any, *, reference_variance: Any = 0.0, new_only: bool = True
    ) -> Evaluation:
        """The errors on a test set, and whether the calibration holds there.

        ``reference_variance`` is that of the measurement error in this y. With ``new_only``, rows
        that the model was fitted to are left out; if all are, the result says that it is no test.
        """
        return self._evaluation(X, y, reference_variance, checks.flag("new_only", new_only), 0)

    def _evaluation(
        self, X: Any, y: Any, variance: Any, new_only: bool, responses: int
    ) -> Evaluation:
        self._require_response("test error")
        calibration, r = self._settled()._calibration, len(self._calibration.latent.y_mean)
        with self._reading(X) as new:
            path = calibration.path(new)
            try:
                with muted(DataWarning):
                    final = final_values(self.prediction_interval(X))
            except ArgumentError:  # Its rows are too few for intervals.
                final = [path[-1], *np.full((2, *path.shape[1:]), np.nan)]
            tested = TestRun(
                path,
                final,
                self._seen(new) if new_only else np.zeros(new.table.n, bool),
                calibration.y_importance,
                calibration.residuals is not None,
                list(map(self._baseline, range(r))),
                responses or r,
            )
            return evaluation(tested, new, y, self._schema.labels_for(new), variance)

    def _baseline(self, response: int) -> Baseline:
        calibration, residuals = self._settled()._calibration, None
        held_out, per_sample = calibration.held_out, calibration.rows_per_sample
        if held_out is not None and calibration.row_weights is not None:
            residuals = held_out.residuals[self.n_components, :, response]
            residuals = np.where(is_listed(calibration.row_weights), residuals, np.nan)
            per_sample = held_out.leverage_factor or per_sample
        baseline = Baseline.of(
            residuals, self.groups, calibration.rows / per_sample, calibration.eps
        )
        return baseline.after(in_force(self._adjustments), self.n_components, response)

    @property
    def adjustments(self) -> tuple[str, ...]:
        """What has been done to it since it was fitted, a sentence or two each."""
        return tuple(adjustment.description for adjustment in self._adjustments)

    def corrected(self, X: Any, y: Any, slope: bool = False) -> "Model":
        """A new model with the bias of these rows taken off, or with ``slope`` the line of their
        reference values y on the predictions. It needs 3 samples, or 4; about ten are advised.

        Its intervals allow for the errors of those samples, each left out in turn. If X has other
        wavelengths than the model, the new one takes those.
        """
        return adjusting.corrected(self, X, y, checks.flag("slope", slope))

    def transferred(self, X: Any, X_master: Any, method: str = "offset") -> "Model":
        """A new model for a second instrument, from the same samples on it and on the master.

        It needs no reference values. Its intervals allow for what the transfer misses, and it takes
        the wavelengths of X.

        Parameters
        ----------
        method : {"offset", "pds"}
            After the model's preprocessing, take off the mean difference; or make each of the
            master's columns from the eleven nearest, by piecewise direct standardisation.
        """
        return adjusting.transferred(self, X, X_master, method)

    def _places(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """Of new rows and of its own, for picking samples. The scores have unit variance, and a
        usual residual has unit length; that of its own rows is unknown, and taken as zero."""
        calibration, count, latent = self._calibration, self.n_components, self._calibration.latent
        if calibration.row_scores is None or calibration.row_weights is None:
            raise ValueError(
                "This model was stored by release 0.1.0, and lacks its rows; fit it again."
            )
        with self._reading(X) as new:
            scores, rows = calibration.scores(new, count)[:, 0], calibration.completed(new, count)
        usual = (calibration.held_out or calibration).q.mean[0, count]
        usual = max(usual, calibration.rounding_floor()[0, 0]) or 1.0
        known = (
            calibration.row_scores[is_listed(calibration.row_weights), 0] * calibration.rows**0.5
        )
        residuals = (rows - scores @ latent.loadings[0]) / usual**0.5
        return np.hstack([scores * calibration.rows**0.5, residuals]), known

    def _references(self, response: int) -> np.ndarray | None:
        """(n,) NaN for the rows that had no weight; None if the model is too old to hold them."""
        weights = self._calibration.row_weights
        if self._measured is None or weights is None:
            return None
        return np.where(weights > 0, self._measured[:, response], np.nan)

    def _seen(self, new: NewRows) -> np.ndarray:
        if self._adjustments:
            new = new.about(self._adjustments[0].origin - self._schema.origin)
        return calibration_rows(self._calibration, new, [done.places for done in self._adjustments])

    def impute(
        self,
        X: Any,
        method: str = "tsr",
        *,
        n_components: int | None = None,
        max_iter: int | None = None,
    ) -> Array:
        """A copy of X with its NaN (or masked) cells estimated from each row's other cells.

        For PCA models. A row with no cell at all becomes the training mean.

        Parameters
        ----------
        method : {"tsr", "tri", "iterative", "pmp"}
            As ``imputation`` in ``pca_cross_validate``, which estimates this method's error.
        max_iter : int, optional
            Stop ``"iterative"`` after this many steps. By default it is taken to its limit.
        """
        if self._kind.supervised or self.preprocess is not None:
            reason = f"is {self.model!r}" if self._kind.supervised else "has preprocess"
            raise ValueError(
                f"impute needs a 'pca' model of raw X, but this one {reason}; fit one."
            )
        count = self._count(n_components)
        return imputed(X, self._schema, self._calibration, self._training, count, method, max_iter)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file, whole or not at all, for ``xpcv.load``.

        It holds no code and no row of X, so ``preprocess`` must be made of xpcv's own steps.
        """
        steps = [model._schema.step for model in self._members() or [self]]
        content.write(path, steps, self._without_rows)

    def _without_rows(self) -> "Model":
        """What it holds of the training X becomes factors of cross-products, which show no row."""
        n, p, training = self.scores.shape[0], self.weights.shape[0], self._training
        calibration = self._settled()._calibration.without_rows(min(n, p))
        if training is not None:
            archive.require_size(8.0 * min(n, p) * p, "store it with pickle")
            training = training.without_rows(self._schema.origin)
        return dataclasses.replace(self, _calibration=calibration, _training=training)

    def _heading(self) -> str:
        return self._title()

    def _title(self) -> str:
        return (
            f"Model {self.model}: {checks.counted(self.scores.shape[0], 'row')}, "
            f"{checks.counted(self.weights.shape[0], 'variable')}; share of variance explained"
        )

    def _notes(self) -> list[str]:
        return list(self.adjustments)

    def _columns(self) -> Columns:
        labels = self._schema.labels
        columns: Columns = {"components": np.arange(self.n_components + 1)}
        columns |= by_response("X", to_host(self.explained_variance), labels)
        if self.explained_variance_y is not None:
            columns |= by_response("y", self.explained_variance_y, labels)
        return columns
