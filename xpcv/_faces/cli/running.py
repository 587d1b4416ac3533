"""One run of a command: its checks beforehand, its computations, and all that it writes."""

import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..._ground import backend, checks
from ..._methods.result import text_table
from ..._model_file.archive import require_replaceable
from ..pages.findings import Findings, require_page
from .output import as_json, as_table_file, check_targets, one_line, printable, write_whole

TABLES, TARGETS = ("output", "predictions"), ("output", "predictions", "report", "save")


def check_outputs(options: Namespace) -> None:
    given = {f"--{name}": getattr(options, name, None) for name in TARGETS}
    inputs = [getattr(options, name, None) for name in ("file", "y_file", "model_file", "master")]
    targets = {option: path for option, path in given.items() if path is not None}
    check_targets(
        targets, [path for path in inputs if path is not None], [f"--{name}" for name in TABLES]
    )
    if (saved := given["--save"]) is not None:
        require_replaceable(saved)
    if options.report is not None:
        require_page(options.report, "--report")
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
            message = str(warning.message)
            if self.subject is not None and message.startswith("y "):
                message = f"{self.subject} {message.removeprefix('y ')}"
            if message not in self.cautions:
                self.cautions.append(message)
                warnings.warn(message, warning.category, stacklevel=1)
        return result

    def compute(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        resources = backend.Backend(self.options.backend, threads=self.options.threads)
        return self.timed(function, *arguments, rng=self.options.seed, backend=resources, **options)

    def _further(self, findings: Findings) -> list[str]:
        """The cautions that no warning has given."""
        lines = findings.cautions
        return [
            line for line in lines if not any(caution.startswith(line) for caution in self.cautions)
        ]

    def _page(self, findings: Findings) -> bytes:
        from ..pages.html_page import render

        sections = findings.sections()
        noted = [
            f"{line[6].upper()}{line[7:]}." for line in self.layout if line.startswith("note: ")
        ]
        settings = {
            name.replace("_", "-"): ", ".join(map(str, value)) if isinstance(value, list) else value
            for name, value in vars(self.options).items()
            if value not in (None, [], False) or type(value) is int
        }
        settings.pop("method", None)
        cautions = [*noted, *self.cautions, *self._further(findings)]
        layout = [line for line in self.layout if not line.startswith("note: ")]
        return render(
            self.title, findings.summary(), findings, cautions, sections, layout, settings
        )

    def finish(self, findings: Findings) -> None:
        """Everything is made before anything is written."""
        paths: dict[str, Any] = {name: getattr(self.options, name, None) for name in TARGETS}
        model = findings.model() if paths["save"] and findings.model else None
        tables = {
            "output": findings.output or (lambda: findings.columns),
            "predictions": findings.predictions,
        }
        files = {
            paths[name]: as_table_file(make(), paths[name])
            for name, make in tables.items()
            if paths[name] and make
        }
        if paths["report"] is not None:
            files[paths["report"]] = self._page(findings)
        if model is not None:
            self.timed(model.save, paths["save"])
        for path, content in files.items():
            write_whole(path, content)
        lines = [*findings.notes, *self._further(findings), *findings.answer.split("\n")]
        if self.options.json:
            print(as_json(findings.json))
            lines = lines[len(findings.notes) :]
        else:
            print(printable(f"{findings.heading}\n{text_table(findings.columns, findings.chosen)}"))
        if "backend" in self.options:
            lines.append(f"Backend: {self.options.backend or 'numpy'}. Time: {self.seconds:.3f} s.")
        self.say(
            "\n".join(map(one_line, lines + [f"Wrote {path}." for path in paths.values() if path]))
        )
