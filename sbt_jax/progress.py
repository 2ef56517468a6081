"""How far a long job has come: bars on a terminal, and a line now and then anywhere else."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from sbt_jax.errors import log

T = TypeVar("T")
_SECONDS_UNSEEN = 1.0  # work that ends sooner never shows a bar
_SECONDS_BETWEEN_LINES = 5.0

_lock = threading.RLock()
_open: list["Bar"] = []


class Bar:
    """One piece of work. With a `total`, a terminal shows the time that is left."""

    def __init__(self, label: str, total: int | None, done: int, display: Any) -> None:
        self.label, self.total, self.done, self.display = label, total, done, display
        self.thread, self._said = threading.get_ident(), time.monotonic()
        if display is not None:
            self.task = display.add_task(label, total=total, completed=done, detail="")

    def advance(self, steps: int = 1) -> None:
        self.done += steps
        if self.display is not None:
            self.display.update(self.task, completed=self.done)
        elif self.total and time.monotonic() - self._said > _SECONDS_BETWEEN_LINES:
            self.say(f"{self.label}: {min(self.done, self.total):,} of {self.total:,}")

    def say(self, detail: str) -> None:
        if self.display is not None:
            self.display.update(self.task, detail=detail)
        else:
            self._said = time.monotonic()
            log.info(detail)


@contextmanager
def progress(label: str, total: int | None = None, done: int = 0) -> Iterator[Bar]:
    """A bar for as long as the block runs. Bars may be nested, and opened in any thread."""
    with _lock:
        bar = Bar(label, total, done, _open[0].display if _open else _started_display())
        _open.append(bar)
    try:
        yield bar
    finally:
        with _lock:
            _open.remove(bar)
            if bar.display is not None:
                bar.display.remove_task(bar.task)
                if not _open:
                    bar.display.stop()


def tracked(items: Iterable[T], label: str, total: int) -> Iterator[T]:
    """The items, under a bar that moves on as each one is dealt with."""
    with progress(label, total) as bar:
        for item in items:
            yield item
            bar.advance()


def say(detail: str) -> None:
    """The latest news of the work: beside this thread's newest bar, or else as a line."""
    with _lock:
        own = [bar for bar in _open if bar.thread == threading.get_ident()]
    (own[-1].say if own else log.info)(detail)


def _started_display() -> Any:
    if sys.stderr is None or not sys.stderr.isatty():
        return None
    from rich.console import Console
    from rich.progress import Progress, Task
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def row(task: Task) -> tuple:
        count = "" if task.total is None else f"{min(task.completed, task.total):,}/{task.total:,}"
        left = task.time_remaining
        clock = f"{_clock(task.elapsed or 0)} so far" if left is None else f"{_clock(left)} left"
        bar = ProgressBar(task.total, task.completed, width=20, animation_time=time.monotonic())
        detail = Text(task.fields["detail"], "dim", no_wrap=True, overflow="ellipsis")
        return Text(task.description), bar, count, clock, detail

    class Display(Progress):
        def get_renderables(self) -> Iterable[Any]:
            table = Table.grid(padding=(0, 1), expand=True)
            for ratio in (None, None, None, None, 1):
                table.add_column(no_wrap=True, ratio=ratio)
            for task in self.tasks:
                if (task.elapsed or 0) > _SECONDS_UNSEEN:
                    table.add_row(*row(task))
            yield table

    console = Console(stderr=True, soft_wrap=True)
    if not console.is_interactive:
        return None
    display = Display(
        console=console, transient=True, redirect_stdout=False, refresh_per_second=4,
        speed_estimate_period=600,
    )  # fmt: skip
    display.start()
    return display


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes}:{seconds:02d}" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
