"""Writing a file whole, or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def require_writable(path: Path) -> None:
    """Renaming asks only for the right to write to the folder, and root may write anywhere."""
    if path.is_file() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise PermissionError(f"{path} is write-protected; choose another name.")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of ``path`` once the block has ended well."""
    require_writable(path)
    path = path.resolve()
    partial = path.with_name(f".xpcv-{uuid.uuid4().hex}.part")
    try:
        if path.exists() and not path.is_file():  # A folder or a device must not be replaced.
            raise OSError(0, "it is not a file")
        with open(partial, "xb") as file:
            yield file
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
        with contextlib.suppress(OSError):
            partial.unlink()
