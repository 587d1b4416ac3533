"""The standard normal variate."""

from dataclasses import dataclass
from typing import Any

from .._ground.libraries import Array
from .._ground.moments import standard_deviation
from .._ground.runtime import Runtime
from .._ground.storage import public
from .base import Step
from .scatter import cell_sizes, require_spread


@public("xpcv.preprocess")
@dataclass(unsafe_hash=True)
class SNV(Step):
    """Standard normal variate: each row less its mean, over its sd (ddof=1)."""

    _tag = _spelling = "snv"

    def _apply(self, x: Array, runtime: Runtime, names: Any, weights: Array) -> tuple[Array, Array]:
        xp = runtime.xp
        mean, size = xp.mean(x, axis=-1, keepdims=True), cell_sizes(runtime, x)
        x = x - mean
        sd = standard_deviation(xp.vecdot(x, x), x.shape[-1], x.shape[-1])[..., None]
        require_spread(runtime, sd, xp.abs(mean), "is constant, so SNV has no sd to divide it by")
        return x / sd, size / sd
