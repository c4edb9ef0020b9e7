"""A progress bar on standard error, once work has gone on long enough to need one."""

import sys
import time
from typing import Any

_PATIENCE = 2.0


class Progress:
    """With `show=None`, the bar appears only on a terminal or in a notebook."""

    def __init__(self, label: str, total: int | None = None, show: bool | None = None) -> None:
        watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._due = time.monotonic() + (0 if show else _PATIENCE)
        self._wanted = watched if show is None else show
        self._options = {"desc": label, "total": total, "leave": False, "unit": " steps"}
        self._done = 0
        self._bar: Any = None

    def advance(self, steps: int = 1, note: str = "") -> None:
        if self._bar is None and self._wanted and time.monotonic() >= self._due:
            from tqdm import tqdm

            self._bar = tqdm(initial=self._done, **self._options)
        self._done += steps
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(steps)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
