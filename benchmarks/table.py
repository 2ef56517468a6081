"""What a job yields, and its line of Markdown."""

from dataclasses import dataclass, field
from typing import Any

HEADER = "| Job | sbt-jax | Beside | Ratio | Target | Peak memory |\n|---|---|---|---|---|---|"


@dataclass(frozen=True)
class Timing:
    seconds: float
    gigabytes: float | None = None  # the process's peak resident memory
    device_gigabytes: float | None = None
    flaws: tuple[str, ...] = ()  # reasons not to take it at its word


@dataclass(frozen=True)
class Yardstick:
    name: str
    timing: Timing
    is_rival: bool = False  # it does the same work, so we are "times as fast", not "times as long"
    target: float | None = None  # for that ratio

    @classmethod
    def smaller(cls, size: str, timing: Timing) -> "Yardstick":
        """The same job at another size, named with its memory to show how that grows."""
        return cls(f"{size} ({_memory(timing)})", timing)


@dataclass(frozen=True)
class Row:
    job: str
    ours: Timing
    beside: Yardstick | None = None
    details: dict[str, Any] = field(default_factory=dict)  # saved, but not shown

    @property
    def ratio(self) -> float | None:
        if self.beside is None:
            return None
        ours, theirs = self.ours.seconds, self.beside.timing.seconds
        return theirs / ours if self.beside.is_rival else ours / theirs

    @property
    def is_flawed(self) -> bool:
        return bool(self.ours.flaws or (self.beside and self.beside.timing.flaws))

    def __str__(self) -> str:
        cells = [self.job, _time(self.ours), *self._comparison(), _memory(self.ours)]
        return f"| {' | '.join(cells)} |"

    def _comparison(self) -> tuple[str, str, str]:
        if (beside := self.beside) is None or (ratio := self.ratio) is None:
            return "", "", ""
        target = ""
        if beside.target is not None:
            is_met = ratio >= beside.target if beside.is_rival else ratio <= beside.target
            verdict = "**not judged**" if self.is_flawed else "met" if is_met else "**missed**"
            target = f"at {'least' if beside.is_rival else 'most'} {beside.target:,g}: {verdict}"
        times = f"{_rounded(ratio)} times as {'fast' if beside.is_rival else 'long'}"
        return f"{beside.name}: {_time(beside.timing)}", times, target


@dataclass(frozen=True)
class Finding:
    """Figures that are not times. They are printed under the table."""

    job: str
    details: dict[str, Any]


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _time(timing: Timing) -> str:
    seconds = timing.seconds
    text = f"{_rounded(seconds)} s" if seconds >= 0.1 else f"{_rounded(1000 * seconds)} ms"
    return text + "".join(f", **{flaw}**" for flaw in timing.flaws)


def _memory(timing: Timing) -> str:
    parts = {"GB": timing.gigabytes, "GB on the device": timing.device_gigabytes}
    return "; ".join(f"{size:.2f} {unit}" for unit, size in parts.items() if size is not None)
