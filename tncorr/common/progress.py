"""A progress bar for long evolutions."""

import time
from types import TracebackType
from typing import Any

from tncorr.common import checks
from tncorr.common.background import checkpoint, inside_sweep

_DELAY_SECONDS = 2.0
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {n:.3g} of {total:.3g} [{elapsed}{postfix}]"


class Progress:
    """Shows how far the evolution or solve under way has come, and its bond dimension.

    With `show=None` the bar appears after two seconds, and only on a terminal or in a notebook.
    """

    def __init__(self, show: bool | None) -> None:
        if show is None and inside_sweep.get():
            show = False
        self._show = None if show is None else checks.flag(show, "progress")
        self._due = time.monotonic() + (_DELAY_SECONDS if show is None else 0)
        self._bar: Any = None
        self.remark = ""
        """Stands after the bar, where no bond dimension does."""

    def report(self, label: str, reached: float, total: float, bond: int | None = None) -> None:
        if not checkpoint() or self._show is False:
            return
        if not total or (now := time.monotonic()) < self._due:
            return
        self._due = now + 0.1
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(
                total=total,
                desc=label,
                bar_format=_FORMAT,
                leave=False,
                disable=False if self._show else None,
            )
        if not self._bar.disable:
            self._bar.total = total
            self._bar.n = min(max(reached, 0), total)
            self._bar.set_description_str(label, refresh=False)
            self._bar.set_postfix_str(self.remark if bond is None else f"bond {bond}")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        if self._bar is not None:
            self._bar.close()
