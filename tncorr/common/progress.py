"""A progress bar for long evolutions."""

import time
from typing import Any, Self

from tncorr.common import checks
from tncorr.common.background import checkpoint, inside_sweep
from tncorr.common.forks import fork_safe_lock

_DELAY_SECONDS = 2.0
_REFRESH_SECONDS = 0.1
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {n:.3g} of {total:.3g} [{elapsed}{postfix}]"

_drawing = fork_safe_lock()
"""tqdm draws under a global lock of its own, which this one keeps free during a fork."""


class Progress:
    """Show how far the evolution or solve under way has come, and its bond dimension.

    With `show=None` the bar appears after two seconds, and only on a terminal or in a notebook.
    """

    def __init__(self, show: bool | None) -> None:
        if show is None and inside_sweep.get():
            show = False
        self._show = None if show is None else checks.flag(show, "progress")
        self._next_drawing = time.monotonic()
        if show is None:
            self._next_drawing += _DELAY_SECONDS
        self._bar: Any = None
        self.remark = ""
        """This text follows the bar whenever no bond dimension does."""

    def report(self, label: str, reached: float, total: float, bond: int | None = None) -> None:
        """Redraw the bar if that is due. Cancelled background work stops here."""
        is_awaited = checkpoint()
        if not is_awaited or self._show is False or not total:
            return
        now = time.monotonic()
        if now < self._next_drawing:
            return
        self._next_drawing = now + _REFRESH_SECONDS
        if self._bar is None:
            self._open(label, total)
        if self._bar.disable:
            return
        with _drawing:
            self._bar.total = total
            self._bar.n = min(max(reached, 0), total)
            self._bar.set_description_str(label, refresh=False)
            self._bar.set_postfix_str(self.remark if bond is None else f"bond {bond}")

    def _open(self, label: str, total: float) -> None:
        from tqdm.auto import tqdm

        # With None, tqdm hides the bar unless it writes to a terminal.
        disable = False if self._show else None
        with _drawing:
            self._bar = tqdm(
                total=total, desc=label, bar_format=_FORMAT, leave=False, disable=disable
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            with _drawing:
                self._bar.close()
