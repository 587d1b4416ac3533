"""A progress bar that costs nothing unless it can be seen."""

import sys
from typing import Any

_DELAY_SECONDS = 1.0


class Progress:
    """``show`` is True (at once), False (never) or None (on a terminal, after a second)."""

    def __init__(self, total: int | None, show: bool | None, unit: str = "model") -> None:
        self._bar: Any = None
        if show or (show is None and sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm

            delay = 0 if show else _DELAY_SECONDS
            self._bar = tqdm(total=total, unit=unit, leave=False, delay=delay)

    def advance(self, steps: int) -> None:
        if self._bar is not None:
            self._bar.update(steps)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
