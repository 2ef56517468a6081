"""Warnings as a reader needs them: the gravest first, like ones merged, trivial ones as notes.

They are judged by their words, so that the runs of earlier releases are ranked too. A warning
that is not known here stays a warning. tests/test_messages.py ties each phrase to the messages
that have it. If you reword one of those, add its new phrase, and keep the old for stored runs.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

SERIOUS, WARNING, NOTE = LEVELS = "serious", "warning", "note"

_NUMBER = r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
_CASE = re.compile(r"(?P<procedure>[^:]+?) under (?P<test>[^:]+): (?P<text>.*)", re.DOTALL)
_CELL = re.compile(r"Not converged, and given no weight: cell (\d+) ")
INHERITED = "From conditioning: "
_MOST_NAMED = 6

# The results cannot be used as they stand.
_SERIOUS = (
    "Not converged. ",  # starts each fault of a fit or a posterior
    "Not converged, and left out",
    "has not converged",
    "did not converge",
    "weights have not settled",
    "not the best optimum",
    "is missing from the reference set",
    "No data source is in use",
    "The target cannot be reached",
    "was not met within",
    "No constant TAC meets",
    "nearest design",
    "TAC that is no number",
    "advice that was NaN",
    "The procedure failed at",
    "From another start the adult model",
)
# Nothing is wrong with the results, and nothing that the user asked for was ignored.
_NOTES = (
    "axis: this model estimates it or lacks it",
    "reached sample.max_tree_depth",
    "chains may mix slowly",
    "the reference case has these settings too",
)
# These are notes while their amount is under the limit.
_TRIVIAL_UNDER = {
    re.compile(rf"The harvest cap binds, and ({_NUMBER}) t"): 50.0,
    re.compile(rf"({_NUMBER})% of the intended removals were not taken"): 0.1,
}
_SHORT_FUTURES = re.compile(rf"could not supply the catch in ({_NUMBER}) of ({_NUMBER})")
_FEW = 0.02  # of the replicates; in more, a little shortfall still means a collapse in each


@dataclass(frozen=True)
class Ranked:
    level: str
    text: str
    merged: tuple[str, ...]  # the warnings that it stands for, in their own words


def ranked(warnings: Iterable[str]) -> list[Ranked]:
    """Within a level, a run's own warnings come before those that it inherits."""
    groups: dict[tuple[str, str], list[str]] = defaultdict(list)
    for warning in dict.fromkeys(warnings):
        groups[_level(warning), _likeness(warning)].append(warning)
    found = [Ranked(level, _merged(like), tuple(like)) for (level, _), like in groups.items()]
    return sorted(found, key=lambda one: (LEVELS.index(one.level), one.text.startswith(INHERITED)))


def _level(warning: str) -> str:
    if any(phrase in warning for phrase in _SERIOUS):
        return SERIOUS
    if (short := _SHORT_FUTURES.search(warning)) and _value(short[1]) > _FEW * _value(short[2]):
        return WARNING
    for pattern, limit in _TRIVIAL_UNDER.items():
        if (amount := pattern.search(warning)) and _value(amount[1]) < limit:
            return NOTE
    return NOTE if any(phrase in warning for phrase in _NOTES) else WARNING


def _value(number: str) -> float:
    return float(number.replace(",", ""))


def _likeness(warning: str) -> str:
    if cell := _CELL.search(warning):
        return warning[: cell.start(1)]
    if case := _CASE.fullmatch(warning):
        return "case: " + re.sub(_NUMBER, "#", case["text"])
    return warning


def _merged(like: list[str]) -> str:
    if len(like) == 1:
        return like[0]
    if cells := [found for text in like if (found := _CELL.search(text))]:
        start = like[0][: cells[0].start(1)].removesuffix("cell ")
        numbers = ", ".join(cell[1] for cell in cells)
        return f"{start}cells {numbers}. The first is cell {like[0][cells[0].start(1) :]}"
    cases = [case for text in like if (case := _CASE.fullmatch(text))]
    columns = zip(*(re.findall(_NUMBER, case["text"]) for case in cases), strict=True)
    text = re.sub(_NUMBER, lambda _: _range(next(columns)), cases[0]["text"])
    return f"{_cases(cases)}: {text}"


def _range(numbers: tuple[str, ...]) -> str:
    least, most = min(numbers, key=_value), max(numbers, key=_value)
    if least == most:
        return least
    return f"up to {most}" if "e-" in least else f"{least} to {most}"


def _cases(cases: list[re.Match[str]]) -> str:
    tests = defaultdict(list)
    for case in cases:
        tests[case["procedure"]].append(case["test"])
    procedures = defaultdict(list)
    for procedure, own in tests.items():
        under = ", ".join(own) if len(own) <= _MOST_NAMED else f"{len(own)} tests"
        procedures[under].append(procedure)
    return "; ".join(f"{', '.join(own)} under {under}" for under, own in procedures.items())
