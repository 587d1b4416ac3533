"""One run of a command: its checks beforehand, its computations, and all that it writes."""

import re
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..._ground import backend, checks
from ..._methods.model_file.archive import require_replaceable
from ..._methods.result import text_table
from .findings import Findings
from .output import as_json, as_table_file, check_targets, one_line, printable, write_whole

_FLAGS = {
    "n_components": "components",
    "n_permutations": "permutations",
    "sample_weight": "weights",
    "column_groups": "column-groups",
    "max_iter": "max-iter",
}
_SAME = (
    "cv|inner|outer|model|method|rule|parsimony|repeats|scheme|backend|threads|imputation|scope"
    "|missing|keep|decision|priors|metric|level"
)
TABLES, TARGETS = ("output", "predictions"), ("output", "predictions", "report", "save")


def in_flags(message: str) -> str:
    """The library's messages name arguments; here the user typed flags."""
    message = re.sub(
        rf"(?<![\w'-])({'|'.join(_FLAGS)})\b=?",
        lambda m: f"--{_FLAGS[m[1]]}{' ' * m[0].endswith('=')}",
        message,
    )
    return (
        re.sub(rf"(?<![\w'-])({_SAME})=(?:'([\w-]+)')?", r"--\1 \2", message)
        .replace("scale=True", "--scale")
        .replace("scale='pareto'", "--pareto")
        .replace("classify=True", "--classes")
        .replace("groups=False", "--no-groups")
        .replace("rotate=True", "--rotate")
        .replace("center=False", "--no-center")
        .replace("label in groups", "label in --groups")
        .replace(
            "choose it with select_variables and Sparse(grid)",
            "choose it with --select sparse:5,20",
        )
    )


def _require_page(path: Path) -> None:
    """A slip of the name must not cost a table or a model."""
    if path.is_file() and path.stat().st_size and path.suffix.lower() not in (".html", ".htm"):
        with open(path, "rb") as file:
            if file.read(9).lower() != b"<!doctype":
                raise ValueError(f"--report {path} exists and is no page; choose another name.")


def check_outputs(options: Namespace) -> None:
    given = {f"--{name}": getattr(options, name, None) for name in TARGETS}
    inputs = [getattr(options, name, None) for name in ("file", "y_file", "model_file")]
    targets = {option: path for option, path in given.items() if path is not None}
    check_targets(
        targets, [path for path in inputs if path is not None], [f"--{name}" for name in TABLES]
    )
    if (saved := given["--save"]) is not None:
        require_replaceable(saved)
    if options.report is not None:
        _require_page(options.report)
        checks.optional_module("matplotlib", "cli")


@dataclass
class Run:
    options: Namespace
    title: str
    layout: list[str]
    cautions: list[str] = field(default_factory=list)
    seconds: float = 0.0
    subject: str | None = None  # the response in hand, if they are taken in turn

    def __post_init__(self) -> None:
        self.say("\n".join(map(one_line, self.layout)) + "\n")

    def say(self, text: Any) -> None:
        print(printable(text), file=sys.stderr if self.options.json else sys.stdout, flush=True)

    def timed(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Each warning is given once, however many steps of a command meet it."""
        start = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            result = function(*arguments, **options)
        self.seconds += time.perf_counter() - start
        for warning in caught:
            message = in_flags(str(warning.message))
            if self.subject is not None:
                message = re.sub(r"^y\b", lambda _: str(self.subject), message)
            if message not in self.cautions:
                self.cautions.append(message)
                warnings.warn(message, warning.category, stacklevel=1)
        return result

    def compute(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        resources = backend.Backend(self.options.backend, threads=self.options.threads)
        return self.timed(function, *arguments, rng=self.options.seed, backend=resources, **options)

    def _further(self, found: Findings) -> list[str]:
        """The cautions that no warning has given."""
        lines = map(in_flags, found.cautions)
        return [line for line in lines if not any(own.startswith(line) for own in self.cautions)]

    def _page(self, found: Findings) -> bytes:
        from .report import render

        sections = found.sections()
        noted = [
            f"{line[6].upper()}{line[7:]}." for line in self.layout if line.startswith("note: ")
        ]
        settings = {
            name.replace("_", "-"): ", ".join(map(str, value)) if isinstance(value, list) else value
            for name, value in vars(self.options).items()
            if value not in (None, [], False) or type(value) is int
        }
        settings.pop("method", None)
        cautions = [*noted, *self.cautions, *self._further(found)]
        layout = [line for line in self.layout if not line.startswith("note: ")]
        page = render(self.title, found, cautions, sections, layout, settings)
        return page.encode("utf-8", "backslashreplace")

    def finish(self, found: Findings) -> None:
        """Everything is made before anything is written."""
        paths: dict[str, Any] = {name: getattr(self.options, name, None) for name in TARGETS}
        model = found.model() if paths["save"] and found.model else None
        tables = {
            "output": found.output or (lambda: found.columns),
            "predictions": found.predictions,
        }
        files = {
            paths[name]: as_table_file(make(), paths[name])
            for name, make in tables.items()
            if paths[name] and make
        }
        if paths["report"] is not None:
            files[paths["report"]] = self._page(found)
        if model is not None:
            model.save(paths["save"])
        for path, content in files.items():
            write_whole(path, content)
        lines = [*found.notes, *self._further(found), *found.answer.split("\n")]
        if self.options.json:
            print(as_json(found.json))
            lines = lines[len(found.notes) :]
        else:
            print(printable(f"{found.heading}\n{text_table(found.columns, found.chosen)}"))
        if "backend" in self.options:
            lines.append(f"Backend: {self.options.backend or 'numpy'}. Time: {self.seconds:.3f} s.")
        self.say(
            "\n".join(map(one_line, lines + [f"Wrote {path}." for path in paths.values() if path]))
        )
