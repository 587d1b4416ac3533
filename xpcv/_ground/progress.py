"""A progress bar that costs nothing until the work has lasted a second."""

import sys
import time
from typing import Any

_DELAY_SECONDS = 1.0


class Progress:
    """``show`` is True (at once), False (never) or None (on a terminal, after a second)."""

    def __init__(self, total: int | None, show: bool | None, unit: str = "model") -> None:
        self._total, self._show, self._unit = total, show, unit
        self._start = time.monotonic()
        self._done = 0
        self._bar: Any = None

    def advance(self, steps: int) -> None:
        if self._show is None and time.monotonic() - self._start > _DELAY_SECONDS:
            self._show = sys.stderr is not None and sys.stderr.isatty()
        if self._bar is None and self._show:
            from tqdm import tqdm

            self._bar = tqdm(total=self._total, initial=self._done, unit=self._unit, leave=False)
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
