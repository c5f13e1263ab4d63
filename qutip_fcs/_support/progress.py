"""Shows progress with QuTiP's own progress bars."""

import time
from collections.abc import Callable
from typing import Any

from qutip.ui.progressbar import progress_bars

from .errors import ModelError

_TICKS = 10


def bar_class(style: Any) -> Any:
    """Return QuTiP's progress bar of the given name."""
    if not isinstance(style, str | bool | None) or (style or "") not in progress_bars:
        raise ModelError(
            f"`progress_bar` must be True, False, 'text', 'enhanced', 'tqdm' or 'html', "
            f"got {style!r}."
        )
    return progress_bars[style or ""]


def reporter(style: Any, after: float = 0.0) -> Callable[[str, float], None]:
    """Return a callback that draws a bar for each stage, once `after` seconds have passed."""
    make, start = bar_class(style), time.monotonic() + after
    bar: Any = None
    shown, ticks = "", 0

    def report(stage: str, fraction: float) -> None:
        nonlocal bar, shown, ticks
        if not style or time.monotonic() < start:
            return
        if bar is None and stage == shown and fraction >= 1:
            return
        if bar is None or stage != shown:
            if bar is not None:
                bar.finished()
            print(f"{stage}:", flush=True)
            bar, shown, ticks = make(_TICKS), stage, 0
        while ticks < int(fraction * _TICKS):
            bar.update()
            ticks += 1
        if fraction >= 1:
            bar.finished()
            bar = None

    return report
