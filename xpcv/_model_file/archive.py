"""The zip itself: its version, its limits, and its arrays."""

import contextlib
import json
import math
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._ground.files import replacing
from .._ground.spelling import ArgumentError
from .._version import __version__

FORMAT, VERSION = "xpcv model", 2
MOST_BYTES = 2_000_000_000  # unpacked
MOST_JSON_BYTES = 100_000_000
MOST_MEMBERS = 20_000
_INDEX = "model.json"
_FIRST_NAME = 30  # bytes into a zip
_MOST_PACKING = 100  # times. xpcv packs nothing, but a tool that zips the file anew may.


class Refused(ValueError):
    """A message that is fit for the user as it is."""


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError("path", path, "is not a path; pass a str or a pathlib.Path.")
    return Path(path)


def require_replaceable(path: Path) -> None:
    """A slip of the name must not cost a table. A model, even one cut short, may be replaced."""
    if not path.is_file() or not path.stat().st_size:
        return
    with open(path, "rb") as file:
        start = file.read(_FIRST_NAME + len(_INDEX))
    if start == b"PK" + start[2:_FIRST_NAME] + _INDEX.encode():
        return
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        if _INDEX in archive.namelist():
            return
    raise FileExistsError(
        f"{path} exists and is no model file, so it is not replaced; choose another name, such as "
        f"{path.with_suffix('.model.xpcv' if path.suffix == '.xpcv' else '.xpcv').name}."
    )


def require_size(size: float, fix: str) -> None:
    if size > MOST_BYTES:
        raise Refused(
            f"The model takes {size / 1e6:,.0f} MB, over a model file's limit of "
            f"{MOST_BYTES / 1e6:,.0f} MB; {fix}."
        )


def write(path: Path, content: Any, arrays: dict[str, np.ndarray]) -> None:
    index = {"format": FORMAT, "version": VERSION, "written_by": __version__, "model": content}
    text = json.dumps(index, indent=1, allow_nan=False).encode()
    if len(text) > MOST_JSON_BYTES or len(arrays) >= MOST_MEMBERS:
        raise Refused("The model's labels or steps are too many for a model file; use fewer.")
    size = len(text) + sum(array.nbytes + 256 for array in arrays.values())
    require_size(size, "use fewer components or variables")
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        # With no date in it, the same model gives the same bytes.
        archive.writestr(zipfile.ZipInfo(_INDEX), text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w") as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """A header could ask for any amount of memory, so it must agree with the member's size."""
    with archive.open(name) as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{name} is not a .npy file of version 1")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        size = archive.getinfo(name).file_size - member.tell()
        if dtype.kind not in "biufU" or math.prod(shape) * dtype.itemsize != size:
            raise ValueError(f"{name} does not hold the numbers that its header describes")
        if math.prod(max(side, 1) for side in shape) > MOST_BYTES:
            raise ValueError(f"{name} has the shape {shape}")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _index(archive: zipfile.ZipFile, packed: int) -> dict[str, Any]:
    members = archive.infolist()
    size = sum(member.file_size for member in members)
    require_size(size, "it was not written by xpcv")
    if size > _MOST_PACKING * packed + (1 << 20) or len(members) > MOST_MEMBERS:
        raise Refused(f"It unpacks to {size:,} bytes in {len(members):,} parts, over the limit.")
    if _INDEX not in archive.namelist():
        raise Refused(f"It is a zip with no {_INDEX}, so no model; pass a file that save wrote.")
    if archive.getinfo(_INDEX).file_size > MOST_JSON_BYTES:
        raise Refused(f"Its {_INDEX} is over the limit of {MOST_JSON_BYTES:,} bytes.")
    index = json.loads(archive.read(_INDEX))
    if index["format"] != FORMAT or type(index["version"]) is not int or index["version"] < 1:
        raise ValueError("it names no format of xpcv")
    if index["version"] > VERSION:
        raise Refused(
            f"It has format version {index['version']}, and is from a newer xpcv; {__version__} "
            f"reads up to version {VERSION}, so upgrade xpcv."
        )
    return index


def read(path: Path, build: Callable[[Any, Callable[[str], np.ndarray]], Any]) -> Any:
    """What ``build`` makes of the content, given a function that reads an array by its name."""
    if not path.is_file():
        what = "it is no file" if path.exists() else "there is no such file"
        raise (ValueError if path.exists() else FileNotFoundError)(
            f"{path}: {what}; check the path."
        )
    with open(path, "rb") as file:
        try:
            require_size(size := path.stat().st_size, "it was not written by xpcv")
            with zipfile.ZipFile(file) as archive:
                unread = set(archive.namelist())

                def array(name: str) -> np.ndarray:
                    unread.remove(name)  # Each is read once, so the limit holds for memory too.
                    return _array(archive, name)

                return build(_index(archive, size)["model"], array)
        except Refused as error:
            raise ValueError(f"{path}: {error}") from None
        except MemoryError:
            raise
        except Exception as error:  # Damage can take any form.
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
            raise ValueError(
                f"{path} is damaged, or is not a model file ({cause[:200].rstrip('.')}); copy it "
                "again, or save the model anew."
            ) from None
