"""What a user is told while a job runs: ranked warnings, and progress."""

import ast
import os
import pty
import re
import subprocess
import sys
from collections import Counter

import pandas as pd
import pytest
from conftest import ROOT

from sbt_jax import progress, ranking
from sbt_jax.conditioning.results.description import cap_warnings
from sbt_jax.errors import warn
from sbt_jax.ranking import ranked


def shortfall(case, replicates, year, percent):
    return (
        f"{case}: The stock could not supply the catch in {replicates} of 2,000 replicates, first "
        f"in {year}: {percent}% of the intended removals were not taken."
    )


@pytest.mark.parametrize(
    "tonnes, level", [(2.0, "note"), (49.0, "note"), (60.0, "warning"), (1234.5, "warning")]
)
def test_the_harvest_cap_is_a_note_until_it_costs_real_catch(tonnes, level):
    capped = pd.DataFrame([{"year": 1970, "age": 20, "cohort": 1950, "tonnes_not_taken": tonnes}])
    assert [one.level for one in ranked(cap_warnings(capped))] == [level]


def test_cases_that_differ_only_in_numbers_are_merged_and_trivial_ones_set_apart():
    said = [
        shortfall("a under reference", 1, 2040, "1.6e-07"),
        shortfall("a under reclow", 900, 2031, "4.5"),
        shortfall("b under gtqtr", 3, 2044, "0.02"),
        shortfall("b under reclow", "1,200", 2033, "12.5"),
    ]
    warning, note = ranked(said)
    assert (warning.level, note.level) == ("warning", "note")
    assert warning.text == shortfall(
        "a, b under reclow", "900 to 1,200", "2031 to 2033", "4.5 to 12.5"
    )
    assert "up to 0.02%" in note.text and sorted(warning.merged + note.merged) == sorted(said)


@pytest.mark.parametrize(
    ("warning", "level"),
    [
        (shortfall("a under b", 300, 2040, "0.09"), "warning"),
        ("9 of 40 decisions had an adult model that did not converge; the TAC stayed.", "serious"),
        ("In all, 9 of 40 adult fits did not converge.", "serious"),
        ("Not converged, and left out: retrospective, peel 3.", "serious"),
        ("The procedure failed at 2 of 9 decisions: The harvest cap binds, and 2 t", "serious"),
    ],
)
def test_what_spoils_results_is_never_a_note(warning, level):
    assert [one.level for one in ranked([warning])] == [level]


def test_the_gravest_come_first_and_an_unknown_warning_stays_one(caplog):
    said = [
        "The grid has no h axis: this model estimates it or lacks it.",
        "From conditioning: something is odd in 1990.",
        "cpue 2027: 3 is odd.",
        "cpue 2028: 4 is odd.",
        "The fit behind this projection has not converged.",
    ]
    caplog.set_level("INFO")
    warn(said)
    assert caplog.messages == [said[4], said[2], said[3], said[1], f"Note: {said[0]}"]
    assert [record.levelname for record in caplog.records] == ["WARNING"] * 4 + ["INFO"]


def messages_in(node):
    """The texts in some code, but for docstrings and errors. Each field of an f-string is 1."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(p.value if isinstance(p, ast.Constant) else "1" for p in node.values)
    elif isinstance(node, ast.Constant):
        yield str(node.value)
    elif not isinstance(node, ast.Raise):
        for child in ast.iter_child_nodes(node):
            if not (isinstance(child, ast.Expr) and isinstance(child.value, ast.Constant)):
                yield from messages_in(child)


def test_no_warning_loses_its_level_by_being_reworded():
    texts = [
        text
        for path in (ROOT / "sbt_jax").glob("*/**/*.py")
        if path.relative_to(ROOT).parts[1] not in ("cli", "report")
        for text in messages_in(ast.parse(path.read_text(encoding="utf-8")))
    ]
    phrases = [*ranking._SERIOUS, *ranking._NOTES]
    found = Counter(phrase for phrase in phrases for text in texts if phrase in text)
    shared = {
        "Not converged. ": 2,
        "has not converged": 9,
        "did not converge": 4,
        "not the best optimum": 2,
        "nearest design": 2,
        "TAC that is no number": 2,
    }
    expected = Counter(phrases) | Counter(shared)
    assert not expected - found, "a message has lost the phrase that ranking.py knows it by"
    for pattern in (*ranking._TRIVIAL_UNDER, ranking._SHORT_FUTURES, ranking._CELL):
        assert any(map(pattern.search, texts)), pattern


def test_failed_cells_are_one_warning():
    said = [
        f"Not converged, and given no weight: cell {n} (h = 0.{n}). The largest gradient is {n}."
        for n in (3, 5, 8)
    ]
    (one,) = ranked(said)
    assert one.level == "warning" and "cells 3, 5, 8. The first is cell 3 (h = 0.3)" in one.text


def test_without_a_terminal_progress_is_plain_lines(caplog, monkeypatch):
    caplog.set_level("INFO")
    assert list(progress.tracked("ab", "Quick", 2)) == ["a", "b"] and not caplog.messages
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", -1)
    for item in progress.tracked("ab", "Cells", 2):
        progress.say(item)
    assert caplog.messages == ["a", "Cells: 1 of 2", "b", "Cells: 2 of 2"]


def test_a_terminal_shows_a_bar_with_the_time_left_and_warnings_above_it():
    script = """
import time
from sbt_jax import errors, progress
progress._SECONDS_UNSEEN = 0
for cell in progress.tracked(range(4), "Cells", 4):
    progress.say("[red]news")
    time.sleep(0.3)
    errors.warn(["Odd."] * (cell == 2))
print("result")
"""
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    child = subprocess.Popen(
        [sys.executable, "-c", script], stderr=theirs, stdout=subprocess.PIPE, env=environment
    )
    assert child.communicate()[0] == b"result\n"
    shown = re.sub(r"\x1b\[[\d;?]*\w", "", os.read(ours, 1 << 16).decode(errors="replace"))
    os.close(ours)
    os.close(theirs)
    assert re.search(r"Cells .* [23]/4 0:0\d left \[red\]news", shown) and "Odd.\r\n" in shown
