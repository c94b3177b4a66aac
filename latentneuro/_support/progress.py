"""Progress of long work, on standard error."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[float], None]
_SECONDS_BETWEEN_LINES = 3.0
_SECONDS_A_ROUND = 0.5


@contextmanager
def progress_bar(description: str, total: float, show: bool = True) -> Iterator[Advance]:
    """Yield a function that adds to the work done.

    A terminal or notebook gets a bar that vanishes at the end. A log file gets a plain line every few seconds.
    """
    if not show:
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(stderr=True)
    if not console.is_terminal or console.is_jupyter:
        yield _lines(description, total)
        return
    with Progress(*Progress.get_default_columns()[:3], TimeElapsedColumn(), console=console, transient=True) as bar:
        task = bar.add_task(escape(description), total=total)
        yield lambda amount: bar.advance(task, amount)


def rounds(
    total: int, most: int, calls: Callable[[], int] = lambda: 1, *, first: int = 1, growth: float = math.inf
) -> Iterator[tuple[int, int]]:
    """Cut `total` steps of compiled work into rounds, between which progress shows and an interrupt takes effect.

    Yields the steps done so far and those to do now: at most `most`, and about half a second's worth for each of the
    round's `calls`. Where steps differ much in cost, `growth` limits how fast the rounds lengthen.
    """
    done = 0
    count = first
    while done < total:
        count = min(count, total - done)
        n_calls = calls()
        began = time.perf_counter()
        yield done, count
        done += count
        affordable = count * n_calls * _SECONDS_A_ROUND / max(time.perf_counter() - began, 1e-9)
        count = int(max(1, min(affordable, growth * count, most)))


def _lines(description: str, total: float) -> Advance:
    done, shown = 0.0, time.monotonic()
    # Jupyter redraws a line that ends in a carriage return.
    end = "\r" if "ipykernel" in sys.modules else "\n"

    def advance(amount: float) -> None:
        nonlocal done, shown
        done += amount
        if time.monotonic() - shown >= _SECONDS_BETWEEN_LINES:
            shown = time.monotonic()
            print(f"{description}: {min(done / total, 1):.0%}", file=sys.stderr, end=end, flush=True)

    return advance
