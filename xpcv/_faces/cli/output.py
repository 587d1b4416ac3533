"""Printing results, and writing files whole or not at all."""

import csv
import dataclasses
import io
import json
import math
import os
import re
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from ..reader.numbers import loose_number


def printable(text: Any) -> str:
    """Control characters in a label must not drive the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "\N{REPLACEMENT CHARACTER}", str(text))


def one_line(text: Any) -> str:
    return printable(" ".join(str(text).split()))


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        names = [
            field.name for field in dataclasses.fields(value) if not field.name.startswith("_")
        ]
        names += ["model"] if "model" not in names and hasattr(value, "model") else []
        return {name: _plain(getattr(value, name)) for name in names}
    if isinstance(value, dict):
        return {name: _plain(own) for name, own in value.items()}
    if isinstance(value, tuple):
        return [_plain(own) for own in value]
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f" and not np.isfinite(value).all():
            value = np.where(np.isfinite(value), value, np.array(None))
        return value.tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(result: Any) -> str:
    """The public fields by their own names. JSON has no NaN or infinity, so those are null."""
    return json.dumps(_plain(result), allow_nan=False)


def _as_text(label: Any) -> str:
    """A spreadsheet would run a label that starts like a formula."""
    text = str(label)
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky and math.isnan(loose_number(text)) else text


def as_csv(frame: Any) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow([_as_text(name) for name in (frame.index.name or "", *frame.columns)])
    for label, *values in frame.itertuples(name=None):
        writer.writerow([_as_text(label), *values])
    return out.getvalue()


def check_targets(targets: dict[str, Path], inputs: list[Path]) -> None:
    """Refuse, before any work is done, what could not or must not be written."""
    seen = [(path, "an input") for path in inputs]
    for option, path in targets.items():
        for other, role in seen:
            if path.resolve() == other.resolve() or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                raise ValueError(
                    f"{option} {path} is also {role}, and would overwrite it; choose another name."
                )
        if not path.resolve().parent.is_dir() or (path.exists() and not path.is_file()):
            raise ValueError(
                f"{option} {path} is not a file in a folder that exists; choose another name."
            )
        seen.append((path, option))


def write_whole(path: Path, text: str) -> None:
    path = path.resolve()
    partial = path.with_name(f".xpcv-{uuid.uuid4().hex}.part")
    try:
        with open(partial, "x", encoding="utf-8", errors="backslashreplace", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            os.chmod(partial, path.stat().st_mode)
        os.replace(partial, path)
    except OSError as error:
        raise OSError(
            f"{path} could not be written ({error.strerror}); choose another place."
        ) from None
    finally:
        partial.unlink(missing_ok=True)
