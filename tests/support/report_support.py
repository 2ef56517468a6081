"""Runs of every kind, for the tests of the report."""

import pytest
from projection_support import cape_town_run

import sbt_jax
from sbt_jax.report.catalogue import ENTRIES

HOSTILE = "<b>$\\frac$&_x{a|b}</script>"


@pytest.fixture
def few_figures(monkeypatch):
    """For tests of the page's words: drawing is nearly all of a report's time."""
    few = [entry for entry in ENTRIES if entry.title == "Catches"]
    monkeypatch.setattr("sbt_jax.report.page.figures.ENTRIES", few)


@pytest.fixture(scope="module")
def compared(small_fit, once):
    procedures = {HOSTILE: {}, "other": {"cape_town.largest_change": 500.0}}
    tests = ["reference", "reclow", "rechigh"]
    return sbt_jax.Run(
        once(
            "report-compared",
            lambda o: sbt_jax.compare(small_fit, o, procedures, tests, replicates=25),
        )
    )


@pytest.fixture(scope="module")
def other_runs(compared, small_fit, small_posterior, small_data, small_config, once):
    """A run of every kind that the conftest does not make."""
    loop = cape_town_run(small_fit, once)
    few = {"diagnose": {"peels": 1, "jitters": 2, "self_tests": 2, "profile_points": 3}}
    newer = once("newer-data", lambda out: sbt_jax.replicate_data(loop, 0, out))
    makers = {
        "refits": lambda out: sbt_jax.diagnose(small_fit, few, out=out),
        "checks": lambda out: sbt_jax.diagnose(small_posterior, out=out),
        "advice": lambda out: sbt_jax.tac(small_data, 2025, 20_000, out, small_config),
        "tuned": lambda out: sbt_jax.tune(small_fit, out, replicates=25),
        "exceptional": lambda out: sbt_jax.exceptional_circumstances(loop, newer, out),
    }
    return {"loop": loop, "compared": compared} | {
        n: sbt_jax.Run(once(f"report-{n}", make)) for n, make in makers.items()
    }
