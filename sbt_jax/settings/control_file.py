"""The ADMB projection program's `mycontrol.dat`, read as settings."""

import math
from pathlib import Path
from typing import Any

from sbt_jax.errors import InputError, log
from sbt_jax.settings.management import CONSTANT, Projection

_NAMES = (
    "the procedure's name",
    "the grid file",
    "the output name",
    "the program's folder",
    "the program that writes tacfile",
)


class _Lines:
    """The lines that are not comments, taken one at a time."""

    def __init__(self, path: Path) -> None:
        try:
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error}") from None
        is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
        self.path, self.number = path, 0
        self.left = [
            (number, words)
            for number, line in enumerate(text.splitlines(), 1)
            if (words := line.partition("#")[0].split())
        ]

    def refuse(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {cause}")

    @property
    def at_text(self) -> bool:
        return bool(self.left) and _number(self.left[0][1][0]) is None

    def skip(self) -> int:
        self.number = self.left.pop(0)[0]
        return self.number

    def numbers(self, what: str, needed: int, defaults: tuple[float, ...] = ()) -> list[float]:
        """The next line. Older files lack the last entries of some, which take `defaults`."""
        if not self.left:
            raise InputError(f"{self.path}: the file ends before {what}.")
        self.number, words = self.left.pop(0)
        values = [value for word in words if (value := _number(word)) is not None]
        most = needed + len(defaults)
        if len(values) < len(words) or not needed <= len(values) <= most:
            count = f"{needed} to {most}" if defaults else str(needed)
            raise self.refuse(f"expected {count} number(s) for {what}, not '{' '.join(words)}'.")
        return values + list(defaults[len(values) - needed :])

    def whole(self, *values: float) -> list[int]:
        for value in values:
            if value < 0 or value != int(value):
                raise self.refuse(f"{value:g} must be a whole number, 0 or more.")
        return [int(value) for value in values]

    def switch(self, value: float) -> bool:
        if value not in (0, 1):
            raise self.refuse(f"a switch must be 0 or 1, not {value:g}.")
        return value == 1


def _number(word: str) -> float | None:
    try:
        return float(word) if math.isfinite(float(word)) else None
    except ValueError:
        return None


def read_control_file(path: Path) -> dict[str, Any]:
    """The settings that the file stands for. Lines without a meaning here are named in the log."""
    lines, fleets = _Lines(path), len(Projection().fleets)
    names: list[int] = []
    while lines.at_text and len(names) < len(_NAMES):
        names.append(lines.skip())
    labels = _NAMES if len(names) == len(_NAMES) else _NAMES[:3] + _NAMES[4:]  # a blank folder
    unused = [f"line {number} ({label})" for number, label in zip(names, labels, strict=False)]

    *counts, catch = lines.numbers("the schedule", 6)
    interval, lag, histories, futures, years = lines.whole(*counts)
    # ADMB's lag is the years between a decision and its first TAC, neither of them counted.
    table: dict[str, Any] = {"schedule": {"lag": lag + 1}}
    if interval:
        table["schedule"]["interval"] = interval
    else:
        table["procedure"] = {"name": CONSTANT, "parameters": {"tac": catch}}
    projection = table["projection"] = {
        "replicates": histories * futures,
        "final_year": f"+{years}",
    }

    (set_years,) = lines.whole(*lines.numbers("the number of years with a quota", 1))
    if not set_years:
        raise lines.refuse("at least one year needs a quota, for a procedure to start from.")
    quotas = [
        lines.numbers("a year's quota, in all and by fishery", 1 + fleets) for _ in range(set_years)
    ]
    projection["tac_first_year"] = "+1"
    projection["tacs"] = [quota[0] for quota in quotas]
    projection["set_shares"] = [quota[1:] for quota in quotas]
    projection["unaccounted"] = lines.numbers("the multipliers for unaccounted catch", fleets)

    lines.numbers("the output switches", 1, (0,))
    unused.append(f"line {lines.number} (the output switches)")
    (allocation,) = lines.numbers("the allocation switch", 1)
    if allocation not in (0, 1):
        raise lines.refuse(
            f"allocation {allocation:g} is written into the ADMB program and is not known here. "
            "Use 0 or 1, and give other shares in the setting projection.shares."
        )
    projection["shares"] = Projection().shares if allocation else "recent"

    low_years, _, multiplier = lines.numbers("the recruitment scenario", 1, (0, 0.5))
    unused.append(f"the second entry of line {lines.number} (noAC_switch)")
    projection["recruitment"] = {"years": lines.whole(low_years)[0], "multiplier": multiplier}

    *switches, creep, drift = lines.numbers("the CPUE and aerial switches", 3, (0.005, 0.0))
    high_cpue, high_aerial, q_up = map(lines.switch, switches)
    projection["selectivity"] = {"drift": drift}
    table["monitoring"] = {
        "cpue": {
            "sd": 0.3 if high_cpue else 0.2,
            "creep": creep,
            "q_multiplier": 1.5 if q_up else 1.0,
        },
        "aerial": {"sd": 0.5 if high_aerial else 0.3},
    } | _sampling(lines)

    if lines.at_text:
        unused.append(f"line {lines.skip()} (the version)")
    if lines.left:
        lines.skip()
        raise lines.refuse("expected the file to end here.")
    log.warning(f"{path.name}: these have no meaning here: {', '.join(unused)}.")
    log.warning(
        f"{path.name}: its quotas go to the first {set_years} projection year(s), whatever its "
        "comments say. If they are for other years, set projection.tac_first_year."
    )
    return table


def _sampling(lines: _Lines) -> dict[str, Any]:
    """The gene-tagging and close-kin lines, which the oldest files lack."""
    table: dict[str, Any] = {}
    if lines.left and not lines.at_text:
        *counts, adaptive, q, overdispersion, trend = lines.numbers("gene tagging", 7, (0.0,))
        keys = ("releases", "scanned", "extra_scanned", "fewest_matches")
        table["gene_tagging"] = dict(zip(keys, lines.whole(*counts), strict=True)) | {
            "adaptive": lines.switch(adaptive),
            "q": q,
            "overdispersion": overdispersion,
            "q_trend": trend,
        }
    if lines.left and not lines.at_text:
        *samples, switch = lines.numbers("close-kin sampling", 3)
        juveniles, adults = lines.whole(*samples) if lines.switch(switch) else (0, 0)
        table["close_kin"] = {"juveniles": juveniles, "adults": adults}
    return table
