"""The ADMB projection program's `mycontrol.dat`, read as settings."""

import math
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from sbt_jax.decoding import PLAIN_FORMS
from sbt_jax.errors import InputError, log, warn
from sbt_jax.settings.future import Projection
from sbt_jax.settings.management import CONSTANT, CONTROL_FILE
from sbt_jax.settings.procedure_choice import ControlTable, choosing, program_of
from sbt_jax.settings.schema import Settings, merge
from sbt_jax.settings.text_files import read_text

_LONGEST_INTERVAL = 3
_ROUNDING = 1e-3  # of a quota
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
        self.path, self.number = path, 0
        self.table: dict[str, Any] = {}
        self.unused: list[str] = []
        self.doubts: list[str] = []
        self.left = [
            (number, words)
            for number, line in enumerate(read_text(path).translate(PLAIN_FORMS).split("\n"), 1)
            if (words := line.partition("#")[0].split())
        ]

    def refuse(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.number}: {cause}")

    def doubt(self, cause: str) -> None:
        self.doubts.append(f"{self.path.name}, line {self.number}: {cause}")

    def means(self, **tables: Any) -> None:
        """Takes the settings that the line stands for, so that a refusal can name the line."""
        self.table = merge(self.table, tables)
        try:
            Settings.model_validate(self.table)
        except ValidationError as error:
            first = error.errors()[0]
            key = ".".join(part for part in map(str, first["loc"]) if "[" not in part)
            raise self.refuse(f"as {key}: {first['msg'].removeprefix('Value error, ')}.") from None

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


def read_control_file(path: Path) -> ControlTable:
    """The settings that the file stands for. Lines without a meaning here are named in the log."""
    lines = _Lines(path)
    names: dict[int, str] = {}
    while lines.at_text and len(names) < len(_NAMES):
        text = " ".join(lines.left[0][1])
        names[lines.skip()] = text
    labels = _NAMES if len(names) == len(_NAMES) else _NAMES[:3] + _NAMES[4:]  # a blank folder
    lines.unused += [f"line {n} ({label})" for n, label in zip(names, labels, strict=False)][1:3]
    for read in (_schedule, _quotas, _allocation, _recruitment, _indices, _sampling):
        read(lines)
    if lines.at_text:
        lines.unused.append(f"line {lines.skip()} (the version)")
    if lines.left:
        lines.skip()
        raise lines.refuse("expected the file to end here.")
    log.warning(f"{path.name}: these have no meaning here: {', '.join(lines.unused)}.")
    log.warning(
        f"{path.name}: its quotas go to the first {len(lines.table['projection']['tacs'])} "
        "projection year(s), whatever its comments say. If they are for other years, set "
        "projection.tac_first_year."
    )
    warn(lines.doubts)
    table = ControlTable(choosing(lines.table))
    if len(names) == len(labels):
        name, _, _, *folder, command = names.values()
        table.program = program_of(command, name, path.parent.joinpath(*folder))
        log.warning(
            f"{path.name}: the program on line {max(names)} ({name}, as line {min(names)} calls "
            f"it) is run only where procedure.name is {CONTROL_FILE}."
        )
    return table


def _schedule(lines: _Lines) -> None:
    *counts, catch = lines.numbers("the schedule", 6)
    interval, lag, histories, futures, years = lines.whole(*counts)
    # ADMB's lag is the years between a decision and its first TAC, neither of them counted.
    lines.means(
        schedule={"lag": lag + 1} | ({"interval": interval} if interval else {}),
        projection={"replicates": histories * futures, "final_year": f"+{years}"},
    )
    if not interval:
        lines.means(procedure={"name": CONSTANT, "parameters": {"tac": catch}})
    if interval > _LONGEST_INTERVAL:
        lines.doubt(
            f"the ADMB program's schedules are 0 to {_LONGEST_INTERVAL}. {interval} is read as a "
            f"decision every {interval} years."
        )


def _quotas(lines: _Lines) -> None:
    fleets, tacs, shares = len(Projection().fleets), [], []
    (set_years,) = lines.whole(*lines.numbers("the number of years with a quota", 1))
    if not set_years:
        raise lines.refuse("at least one year needs a quota, for a procedure to start from.")
    for _ in range(set_years):
        total, *parts = lines.numbers("a year's quota, in all and by fishery", 1 + fleets)
        tacs.append(total)
        shares.append(parts)
        lines.means(projection={"tac_first_year": "+1", "tacs": tacs, "set_shares": shares})
        if abs(sum(parts) - total) > _ROUNDING * total:
            lines.doubt(
                f"the fisheries' quotas add up to {sum(parts):,g}, not to the total of {total:,g}. "
                "The total is used, and split in their proportions."
            )
    unaccounted = lines.numbers("the multipliers for unaccounted catch", fleets)
    lines.means(projection={"unaccounted": unaccounted})


def _allocation(lines: _Lines) -> None:
    for output in lines.numbers("the output switches", 1, (0,)):
        lines.switch(output)
    lines.unused.append(f"line {lines.number} (the output switches)")
    (allocation,) = lines.numbers("the allocation switch", 1)
    if allocation == 2:
        raise lines.refuse(
            "allocation 2 is written into the ADMB program and is not known here. "
            "Use 0 or 1, and give other shares in the setting projection.shares."
        )
    lines.means(
        projection={"shares": Projection().shares if lines.switch(allocation) else "recent"}
    )


def _recruitment(lines: _Lines) -> None:
    """Years alone, which halves recruitment; or years and factor (2018); or a switch between."""
    entries = len(lines.left[0][1]) if lines.left else 0
    first, second, third = lines.numbers("the recruitment scenario", 1, (0.5, 0.5))
    (years,), factor = lines.whole(first), third if entries == 3 else second
    if entries == 3:
        lines.switch(second)
        lines.unused.append(f"the second entry of line {lines.number} (noAC_switch)")
    elif not years:
        factor = 1.0
    elif factor == 1:
        lines.doubt(
            "two entries are read as years and a factor, so recruitment is not changed. If the 1 "
            "is noAC_switch, add the factor after it."
        )
    lines.means(projection={"recruitment": {"years": years, "multiplier": factor}})


def _indices(lines: _Lines) -> None:
    *switches, creep, drift = lines.numbers("the CPUE and aerial switches", 3, (0.005, 0.0))
    high_cpue, high_aerial, q_up = map(lines.switch, switches)
    cpue = {"sd": 0.3 if high_cpue else 0.2, "creep": creep, "q_multiplier": 1.5 if q_up else 1.0}
    lines.means(
        projection={"selectivity": {"drift": drift}},
        monitoring={"cpue": cpue, "aerial": {"sd": 0.5 if high_aerial else 0.3}},
    )


def _sampling(lines: _Lines) -> None:
    """The gene-tagging and close-kin lines, which the oldest files lack."""
    if lines.left and not lines.at_text:
        *counts, adaptive, q, overdispersion, trend = lines.numbers("gene tagging", 7, (0.0,))
        keys = ("releases", "scanned", "extra_scanned", "fewest_matches")
        tags = dict(zip(keys, lines.whole(*counts), strict=True)) | {
            "adaptive": lines.switch(adaptive),
            "q": q,
            "overdispersion": overdispersion,
            "q_trend": trend,
        }
        lines.means(monitoring={"gene_tagging": tags})
    if lines.left and not lines.at_text:
        *samples, switch = lines.numbers("close-kin sampling", 3)
        juveniles, adults = lines.whole(*samples) if lines.switch(switch) else (0, 0)
        lines.means(monitoring={"close_kin": {"juveniles": juveniles, "adults": adults}})
