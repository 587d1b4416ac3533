"""The library's arguments as the flags that stand for them."""

from typing import Any

from ..._ground.spelling import as_keyword
from ..._preprocess.registry import spelling_of

_SAME = (
    "cv inner outer model method rule parsimony repeats scheme backend threads imputation scope "
    "missing keep decision priors metric level groups h distance average"
)
_FLAGS = {name: name for name in _SAME.split()}
_FLAGS |= {
    "n_components": "components",
    "n_permutations": "permutations",
    "sample_weight": "weights",
    "column_groups": "column-groups",
    "max_iter": "max-iter",
    "k": "neighbours",
    "n_scores": "scores",
}
_SWITCHES = {
    ("scale", True): "--scale",
    ("scale", False): "no --scale",
    ("scale", "pareto"): "--pareto",
    ("classify", True): "--classes",
    ("groups", False): "--no-groups",
    ("rotate", True): "--rotate",
    ("center", False): "--no-center",
    ("center", True): "no --no-center",
}


def as_flag(name: str, *value: Any) -> str:
    if value and isinstance(value[0], bool | str) and (name, value[0]) in _SWITCHES:
        return _SWITCHES[name, value[0]]
    if name == "preprocess" and value:
        return f"--preprocess {value[0] if isinstance(value[0], str) else spelling_of(value[0])}"
    if name not in _FLAGS:
        return as_keyword(name, *value)
    return " ".join([f"--{_FLAGS[name]}", *map(str, value)])
