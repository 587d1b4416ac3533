"""What each command does."""

import dataclasses
import re
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..._data.tecator import load_tecator
from ..._engine.kinds import KINDS
from ..._ground import backend, checks
from ..._methods.classes.validation import cross_validate_classes
from ..._methods.cross_validation import cross_validate
from ..._methods.nested.double_cv import repeated_double_cv
from ..._methods.pca_rank.validation import pca_cross_validate
from ..._methods.procrustes import pv_set as make_pv_set
from ..reader import Dataset, Request, read_dataset
from .output import as_csv, as_json, check_targets, one_line, printable, write_whole

_FLAGS = {
    "n_components": "components",
    "sample_weight": "weights",
    "column_groups": "column-groups",
    "max_iter": "max-iter",
}
_SAME = "cv|inner|outer|model|method|rule|parsimony|repeats|scheme|backend|threads|imputation|scope"


def in_flags(message: str) -> str:
    """The library's messages name arguments; here the user typed flags."""
    message = re.sub(
        rf"(?<![\w'-])({'|'.join(_FLAGS)})\b=?",
        lambda m: f"--{_FLAGS[m[1]]}{' ' * m[0].endswith('=')}",
        message,
    )
    return (
        re.sub(rf"(?<![\w'-])({_SAME})=", r"--\1 ", message)
        .replace("scale=True", "--scale")
        .replace("scale='pareto'", "--pareto")
        .replace("label in groups", "label in --groups")
    )


@dataclass
class _Run:
    """One analysis, from its layout to its files."""

    options: Namespace
    title: str
    layout: list[str]
    plot_options: dict[str, Any] = field(default_factory=dict)
    summary: list[str] = field(default_factory=list)

    def say(self, text: Any) -> None:
        print(printable(text), file=sys.stderr if self.options.json else sys.stdout, flush=True)

    def compute(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        self.say("\n".join(map(one_line, self.layout)) + "\n")
        resources = backend.Backend(self.options.backend, threads=self.options.threads)
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            result = function(*arguments, rng=self.options.seed, backend=resources, **options)
        self.timing = (
            f"Backend: {resources.name or 'numpy'}. Time: {time.perf_counter() - start:.3f} s."
        )
        for warning in caught:
            self.summary.append(f"Warning: {in_flags(str(warning.message))}")
            warnings.warn(in_flags(str(warning.message)), warning.category, stacklevel=1)
        return result

    def finish(
        self, result: Any, table: Callable[[], Any] | None = None, choice: str | None = None
    ) -> None:
        options, files = self.options, {}
        notes = [*filter(None, [choice]), self.timing]
        if getattr(options, "output", None) is not None:
            files[options.output] = as_csv((table or result.to_frame)())
        if options.report is not None:
            from .report import render

            settings = {
                name.replace("_", "-"): value
                for name, value in vars(options).items()
                if value not in (None, [])
            }
            settings = {k: ", ".join(v) if isinstance(v, list) else v for k, v in settings.items()}
            summary = [*result._notes(), *self.summary, *notes]
            files[options.report] = render(
                self.title, result, summary, self.layout, settings, self.plot_options
            )
        for path, text in files.items():
            write_whole(path, text)
            notes.append(f"Wrote {path}.")
        print(as_json(result) if options.json else printable(result))
        self.say("\n".join(notes))


def _check_outputs(options: Namespace) -> None:
    given = {f"--{name}": getattr(options, name, None) for name in ("output", "report")}
    inputs = [getattr(options, name, None) for name in ("file", "y_file")]
    check_targets(
        {k: v for k, v in given.items() if v is not None}, [p for p in inputs if p is not None]
    )
    if options.report is not None:
        checks.optional_module("matplotlib", "cli")


def _start(options: Namespace, needs_y: bool) -> tuple[_Run, Dataset, dict[str, Any]]:
    """Read the data, and gather the options that the library's functions share."""
    _check_outputs(options)
    names = [own.name for own in dataclasses.fields(Request) if hasattr(options, own.name)]
    data = read_dataset(
        Request(**{name: getattr(options, name) for name in names}, needs_y=needs_y)
    )
    shared = {
        name: getattr(options, name)
        for name in ("center", "scale", "scale_y", "method")
        if name in options
    }
    shared |= {
        "n_components": options.components,
        "sample_weight": data.weights,
        "groups": data.groups,
    }
    if "model" in options:
        options.model = shared["model"] = options.model or (
            "pls1" if getattr(options, "classes", False) else "pls"
        )
    cv = getattr(options, "cv", None) if data.folds is None else data.folds
    if cv is not None:
        shared["cv"] = cv
    return _Run(options, f"xpcv {options.command}: {options.file.name}", data.layout), data, shared


def cv(options: Namespace) -> None:
    run, data, shared = _start(options, needs_y=True)
    result = run.compute(
        cross_validate_classes if options.classes else cross_validate, data.X, data.y, **shared
    )
    choice = None
    if (options.rule, options.parsimony) != ("one-se", 1):
        count = result.select(options.rule, parsimony=options.parsimony)
        choice = f"Chosen by --rule {options.rule}, --parsimony {options.parsimony:g}: {count}."
        run.plot_options = {kind: {"n_components": count} for kind in ("predicted", "confusion")}
    run.finish(result, choice=choice)


def rdcv(options: Namespace) -> None:
    run, data, shared = _start(options, needs_y=True)
    shared |= {
        name: getattr(options, name) for name in ("repeats", "outer", "inner", "rule", "parsimony")
    }
    run.finish(run.compute(repeated_double_cv, data.X, data.y, classify=options.classes, **shared))


def pv_set(options: Namespace) -> None:
    supervised = KINDS[options.model or "pls"].supervised
    run, data, shared = _start(options, needs_y=supervised)
    result = run.compute(
        make_pv_set, data.X, data.y if supervised else None, scope=options.scope, **shared
    )
    run.plot_options = {"spectra": {"source": data.X}}

    def table() -> Any:
        frame, pandas = result.to_frame(), checks.optional_module("pandas", "cli")
        if data.y is None:
            return frame
        return pandas.concat([data.y.set_axis(frame.index), frame], axis=1)

    run.finish(result, table, None if options.output else "Pass --output FILE.csv to save the set.")


def pca(options: Namespace) -> None:
    run, data, shared = _start(options, needs_y=False)
    shared |= {
        name: getattr(options, name)
        for name in ("scheme", "imputation", "max_iter", "column_groups")
    }
    run.finish(run.compute(pca_cross_validate, data.X, **shared))


def backends(options: Namespace) -> None:
    found = backend.backends()
    print(as_json(found) if options.json else "\n".join(map(str, found.values())))


def demo(options: Namespace) -> None:
    _check_outputs(options)
    data = load_tecator()
    layout = [
        "Fat (%) of 215 meat samples from 100 near-infrared channels of a Tecator Infratec.",
        "22 spectra repeat another; each stays in the same fold as its twin.",
    ]
    run = _Run(options, "xpcv demo: Tecator", layout)
    run.finish(run.compute(cross_validate, data.X, data.y, 20, groups=data.groups))
