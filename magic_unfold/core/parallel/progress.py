"""Telling the user which step is taking its time."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_DELAY = 1.0  # seconds; a shorter step is not shown
_REFRESH = 0.25  # seconds


@contextmanager
def step(label: str, progress: bool | None = None) -> Iterator[None]:
    """Show a label and a clock on stderr while a long step lasts. By default only in a terminal."""
    if not (sys.stderr is not None and sys.stderr.isatty() if progress is None else progress):
        yield
        return
    from tqdm import tqdm

    line = tqdm(
        desc=label,
        bar_format="{desc}... {elapsed}",
        leave=False,
        delay=_DELAY,
        miniters=0,
        ncols=80,  # tqdm shows nothing in a terminal that does not tell its size
        nrows=20,
    )
    done = threading.Event()

    def tick() -> None:
        while not done.wait(_REFRESH):
            line.update(0)

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield
    finally:
        done.set()
        clock.join()
        line.close()
