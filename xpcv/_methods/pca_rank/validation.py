"""Cross-validation of PCA models."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._batch.arguments import Options, expected_fits, open_problem
from ..._batch.problem import Problem
from ..._engine.imputation import IMPUTATIONS
from ..._ground import checks
from ..._ground.backend import Backend
from ..._ground.libraries import Array, to_host
from ..._ground.spelling import ArgumentError, spelt
from ..._ground.storage import public
from ..._inputs import inputs
from ..._splitting.replicates import SampleIds
from ..._splitting.splits import PAD, Splits
from .. import selection
from ..model.impute import iteration_cap
from ..result import Columns, Seeded, provenance
from .by_rows import press_by_rows
from .classic import eastment_krzanowski_press, wold_press

SCHEMES = ("ekf", "cekf", "cekf-meda", "ckf", "rkf", "wold", "eastment-krzanowski")
DEFAULT_THRESHOLD = 0.01


@public()
@dataclass(frozen=True, repr=False, eq=False)
class PCACrossValidation(Seeded):
    """PRESS of a PCA model with 0 to A components. Plot kinds: ``"press"``, ``"statistic"``.

    Attributes
    ----------
    press : array (A + 1,)
        In centred and scaled units.
    press_by_variable : array (A + 1, p)
    statistic : array (A + 1,) or None
        Wold's R or Eastment & Krzanowski's W; NaN at 0 components.
    scheme : str
    imputation : str or None
    method : str
    """

    press: Array
    press_by_variable: Array
    statistic: Array
    scheme: str
    imputation: str | None
    method: str
    _total: np.ndarray = field(kw_only=True)
    _eps: float = field(kw_only=True)

    def select(self, threshold: float | None = None) -> int:
        """The count by the scheme's own rule.

        That is the lowest PRESS, except that ``"wold"`` stops before the first R above 1,
        ``"eastment-krzanowski"`` takes the last W above 1, and ``"rkf"``, whose PRESS only falls,
        stops before the first component that lowers it by less than ``threshold`` (by default
        0.01) of its value with none.
        """
        press = self._total
        if self.scheme == "rkf":
            threshold = checks.fraction(
                "threshold", DEFAULT_THRESHOLD if threshold is None else threshold
            )
            return int(np.argmax(np.append(-np.diff(press) <= threshold * press[0], True)))
        if threshold is not None:
            raise ArgumentError(
                "threshold", threshold, f"applies only to {spelt('scheme', 'rkf')}; drop it."
            )
        if self.statistic is None:
            return int(selection.minimum(press, self._eps))
        above = to_host(self.statistic)[1:] > 1
        if self.scheme == "wold":
            return int(np.argmax(np.append(above, True)))
        return int(np.max(np.flatnonzero(above) + 1, initial=0))

    def _title(self) -> str:
        detail = "" if self.imputation is None else f" with {self.imputation}"
        return f"Cross-validation of pca by {self.scheme}{detail}, {self.method} form"

    def _columns(self) -> Columns:
        columns: Columns = {"components": np.arange(len(self._total)), "press": to_host(self.press)}
        if self.statistic is not None:
            columns["R" if self.scheme == "wold" else "W"] = to_host(self.statistic)
        return columns

    def _notes(self) -> list[str]:
        count = self.select()
        notes = [f"Chosen by {self.scheme}: {checks.counted(count, 'component')}."]
        return notes + selection.last_count_notes(count, len(self._total) - 1)


def _column_splits(problem: Problem, column_groups: Any) -> Splits:
    p = problem.table.p
    if column_groups is None:
        codes = np.arange(p)
    elif checks.is_count(column_groups):
        codes = np.arange(p) % checks.count("column_groups", column_groups, 2, p)
    elif np.ndim(column_groups) != 1 or len(column_groups) != p:
        raise ValueError(
            f"{spelt('column_groups')} has shape {np.shape(column_groups)}, but X has {p} columns; "
            "pass a number of groups, or a label per column."
        )
    else:
        codes = inputs.row_labels("column_groups", column_groups, p, problem.labels.variables)[1]
        if not codes.any():
            raise ValueError(
                f"{spelt('column_groups')} has 1 group, which leaves no column to go by; use at "
                "least 2."
            )
    return Splits.from_labels(codes[None, :], int(codes.max()) + 1)


def _refuse_unused(scheme: str, given: dict[str, bool]) -> None:
    """An option that a scheme has no use for must not be ignored in silence."""
    unused = {
        "imputation": scheme not in ("ekf", "ckf"),
        "cv": scheme in ("ckf", "wold"),
        "groups": scheme in ("ckf", "wold"),
        "column_groups": scheme == "wold",
        "sample_weight": scheme in ("wold", "eastment-krzanowski"),
    }
    for name, is_given in given.items():
        if is_given and unused[name]:
            raise ValueError(
                f"{name} does not apply to {spelt('scheme', scheme)}; drop it, or use 'ekf'."
            )


def _require_simple(problem: Problem, scheme: str, imputation: str, column_groups: Any) -> None:
    what = "an X with gaps" if problem.observed is not None else "preprocessing that learns"
    for name, value, is_simple in (
        ("scheme", scheme, scheme in ("ekf", "rkf")),
        ("imputation", imputation, imputation == "tri"),
        ("column_groups", column_groups, column_groups is None),
    ):
        if not is_simple:
            raise ArgumentError(name, value, f"cannot take {what}; leave {name} at its default.")


def pca_cross_validate(
    X: Any,
    n_components: int | None = None,
    *,
    scheme: str = "ekf",
    imputation: str = "tri",
    cv: Any = None,
    column_groups: Any = None,
    max_iter: int | None = None,
    preprocess: Any = None,
    missing: str = "raise",
    center: bool = True,
    scale: bool | str = False,
    sample_weight: Any = None,
    groups: Any = None,
    rng: Any = 0,
    method: str = "auto",
    backend: Backend | str | None = None,
    progress: bool | None = None,
) -> PCACrossValidation:
    """Cross-validate a PCA model, to choose its number of components.

    Parameters
    ----------
    scheme : {"ekf", "cekf", "cekf-meda", "ckf", "rkf", "wold", "eastment-krzanowski"}
        ``"ekf"`` estimates each cell of a held-out row from the row's other cells, and suits
        models for missing data. ``"cekf"`` (and the MEDA Toolbox's variant) suits compression,
        as does ``"rkf"``, the plain residual of held-out rows. ``"ckf"`` is ekf with no rows held
        out. The last two are the classic R and W statistics.
    imputation : {"tri", "iterative", "pmp", "tsr"}
        How ekf and ckf estimate a cell: trimmed scores, iteration, projection to the model plane,
        or trimmed score regression.
    cv : optional
        How rows are held out. By default each sample in turn.
    column_groups : int or labels (p,), optional
        Columns that are left out together; a number deals them out in turn. By default singly.
    max_iter : int, optional
        Stop ``"iterative"`` after this many steps. By default it is taken to its limit.
    missing : {"raise", "skip"}
        With gaps, ``"ekf"`` (with ``"tri"``, and columns singly) and ``"rkf"`` sum over the cells
        that are there.

    The other arguments are as in ``cross_validate``.
    """
    options = Options(
        center=center,
        scale=scale,
        sample_weight=sample_weight,
        groups=groups,
        rng=rng,
        method=method,
        backend=backend,
        progress=progress,
        preprocess=preprocess,
        missing=missing,
    )
    checks.choice("scheme", scheme, SCHEMES)
    steps = iteration_cap(checks.choice("imputation", imputation, IMPUTATIONS), max_iter)
    given = {
        name: not (value is None or value is False or isinstance(value, SampleIds))
        for name, value in (
            ("groups", groups),
            ("column_groups", column_groups),
            ("sample_weight", sample_weight),
        )
    }
    _refuse_unused(
        scheme,
        given
        | {
            "imputation": imputation != "tri",
            "cv": not (cv is None or (isinstance(cv, str) and cv == "loo")),
        },
    )
    if scheme in ("ckf", "wold"):  # They hold out no rows.
        options.groups = False
    fits = expected_fits(X, "loo" if cv is None else cv)
    with open_problem(X, None, "pca", options, ("pca",), fits=fits) as problem:
        n, p = problem.table.n, problem.table.p
        if p < 2 and scheme != "rkf":
            raise ArgumentError(
                "scheme", scheme, "estimates columns from each other, but X has only 1."
            )
        if problem.observed is not None or problem.learner is not None:
            _require_simple(problem, scheme, imputation, column_groups)
        columns = _column_splits(problem, column_groups)
        rows = (
            Splits(n, np.arange(n)[None, :], np.full((1, 1), PAD))
            if scheme in ("ckf", "wold")
            else problem.splits_or_each_sample(cv)
        )
        count = problem.component_count(n_components, rows)
        # With a component for every variable there is nothing to cross-validate.
        bound = p - (columns.test.shape[1] if scheme == "eastment-krzanowski" else scheme != "rkf")
        if n_components is None:
            count = min(count, bound)
        elif scheme == "eastment-krzanowski" and count > bound:
            raise ArgumentError(
                "n_components",
                count,
                f"is more than the {bound} columns that remain when some "
                f"are left out; use at most {bound}.",
            )
        statistic, imputes = None, scheme in ("ekf", "ckf")
        if scheme == "wold":
            press, statistic, form = wold_press(problem, count)
        elif scheme == "eastment-krzanowski":
            press, statistic, form = eastment_krzanowski_press(problem, rows, columns, count)
        else:
            press, form = press_by_rows(
                problem, rows, count, imputation if imputes else scheme, steps, columns
            )
        press = press * problem.x_unit**2
        return PCACrossValidation(
            problem.export(press.sum(axis=1)),
            problem.export(press),
            None if statistic is None else problem.export(statistic),
            scheme,
            imputation if imputes else None,
            form,
            _total=press.sum(axis=1),
            _eps=problem.runtime.result_eps,
            **provenance(problem, rows),
        )
