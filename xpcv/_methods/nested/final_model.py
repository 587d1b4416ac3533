"""The model of all rows that ends a repeated double cross-validation."""

import dataclasses
from typing import Any

import numpy as np

from ..._ground.libraries import to_host
from ..classification import fit_classes
from ..model.fitting import fit_model
from ..problem import Problem

_FITTED_AT_ONCE_UP_TO = 10_000_000  # Cells of X.


def _fingerprint(problem: Problem) -> np.ndarray:
    """A number for each row that changes if any of its cells does."""
    table = problem.table
    mix = table.runtime.array(np.random.default_rng(0).uniform(1, 2, (1, table.p)))
    return to_host(type(table)(table.source, table.runtime).right(mix))


class FinalModel:
    """Validation needs only X X', but coefficients need more passes over X. So for a large X they
    wait until they are wanted, and meanwhile X is kept by reference."""

    def __init__(self, problem: Problem, count: int) -> None:
        # One model gains nothing from workers, and by then they may have been shut down.
        problem.runtime.backend = dataclasses.replace(problem.runtime.backend, executor=None)
        self._model: Any = None
        self._waiting: tuple[Problem, int, np.ndarray] | None = None
        if problem.table.n * problem.table.p <= _FITTED_AT_ONCE_UP_TO:
            self._fit(problem, count)
        else:
            self._waiting = problem, count, _fingerprint(problem)

    def _fit(self, problem: Problem, count: int) -> None:
        fit = fit_model if problem.classes is None else fit_classes
        self._model = fit(problem, count, quiet=True)

    def get(self) -> Any:
        if (waiting := self._waiting) is not None:
            problem, count, before = waiting
            with problem.runtime.active():
                if not np.allclose(
                    _fingerprint(problem),
                    before,
                    16 * problem.runtime.eps,
                    16 * problem.runtime.eps * np.abs(before).max(),
                ):
                    raise RuntimeError(
                        f"X has changed since it was validated, so its model cannot be fitted now; "
                        f"call xpcv.fit with n_components={count} on the original X."
                    )
                self._fit(problem, count)
            self._waiting = None
        return self._model

    def __getstate__(self) -> dict[str, Any]:
        return {"_model": self.get(), "_waiting": None}
