"""The command line."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ..._ground.spelling import spelling
from . import commands
from .arguments import parse
from .flags import as_flag
from .output import one_line


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"xpcv: warning: {one_line(message)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Every failure is one line on standard error, and a non-zero status."""
    with spelling(as_flag):
        return _run(sys.argv[1:] if argv is None else argv)


def _run(argv: Sequence[str]) -> int:
    if hasattr(sys.stdout, "reconfigure"):  # A label that the terminal cannot show is no failure.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            options = parse(argv)
            getattr(commands, options.command.replace("-", "_"))(options)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        print("xpcv: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        expected = isinstance(
            error, ValueError | TypeError | OSError | MemoryError | ImportError | RuntimeError
        )
        text = one_line(error) if expected and str(error) else one_line(repr(error))
        print(f"xpcv: error: {text}", file=sys.stderr)
        return 2
    return 0
