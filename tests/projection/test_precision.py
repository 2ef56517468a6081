"""The predicted precision of a later assessment, against simulating its data and refitting."""

import numpy as np
import pandas as pd
import pytest
from gpu_readiness import assert_lowers_for_cuda
from projection_support import constant, experiment
from quick_compiling import compiling_quickly
from rules import SHORT

import sbt_jax
from sbt_jax.conditioning.fit.solution import solve
from sbt_jax.conditioning.fit.starts import generic_start
from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.data.folder import read_tables
from sbt_jax.projection.design import precision
from sbt_jax.projection.design.precision import NO_NEW_DATA, expected_precision
from sbt_jax.runs.conditioned import draw_ensemble

YEAR, TAC = 2035, 12_000.0
FUTURE = {
    "projection": {
        "final_year": YEAR,
        "selectivity": {"sd": 0.0, "surface_sd": 0.0, "recent_years": 1},
    },
    "monitoring": {"always": True, "gene_tagging": {"adaptive": False}},
}
POP_KEYS = ["Cohort", "CaptureYear", "CaptureCov", "CaptureSwitch"]


def later_inputs(small_data, loop, folder):
    """Each replicate's inputs as an assessment in YEAR would have them."""
    past = {path.stem: pd.read_csv(path) for path in small_data.glob("*.csv")}
    years = np.arange(2026, YEAR)
    removals = {
        "LL1": 0.6 * 1.1 * TAC,
        "LL4": 0.0,
        "Indonesia": 0.1 * TAC,
        "Australia": 0.3 * 1.2 * TAC,
    }
    growth = [past["mean_length"].tail(2).assign(Year=year) for year in years]
    past["catch"] = pd.concat([past["catch"], pd.DataFrame({"Year": years} | removals)])
    past["mean_length"] = pd.concat([past["mean_length"], *growth])
    seen = {
        "cpue": f"Year < {YEAR}",
        "GTs": f"RelYear <= {YEAR - 2}",
        "POPs": f"Cohort <= {YEAR - 5} and CaptureYear < {YEAR}",
        "HSPs": f"cohort2 <= {YEAR - 5}",
    }
    each = []
    for replicate in range(loop.summary["replicates"]):
        own = sbt_jax.replicate_data(loop, replicate, folder / str(replicate))
        each.append(
            past | {n: pd.read_csv(own / f"{n}.csv").query(rows) for n, rows in seen.items()}
        )
    # The same POP rows in all, so that one compiled model serves them.
    cells = pd.concat(own["POPs"][POP_KEYS] for own in each).drop_duplicates()
    for own in each:
        own["POPs"] = cells.merge(own["POPs"], "left").fillna({"NPOPS": 0, "Comps": 1})
    return each


def refitted_errors(small_fit, small_data, small_config, folder, count):
    """The truths are drawn from the fit, as the prediction assumes."""
    config = [FUTURE, constant(TAC), {"projection.laplace": True}]
    with compiling_quickly():
        loop = sbt_jax.project(small_fit, folder / "loop", config, replicates=count)
    truths, errors, point = loop.arrays("projection"), [], None
    settings = sbt_jax.load_settings(small_config)
    for replicate, frames in enumerate(later_inputs(small_data, loop, folder)):
        problem = Problem.build(read_tables(frames, settings), settings)
        found = solve(
            problem, generic_start(problem) if point is None else point, with_hessian=False
        )
        assert not found.faults
        point, stock, truth = (
            found.optimum.point,
            found.description.stock,
            truths.sel(replicate=replicate),
        )
        estimates = np.append(stock.numbers[-10:-4, 0], stock.tro[-1])
        errors.append(np.log(estimates / np.append(truth["recruits"][:6], truth["tro"][-1])))
    return np.array(errors)


def predicted(small_fit, futures):
    """The future runs on to the last year of the tests of designs, to share their program."""
    plans = {"plan": experiment(small_fit, FUTURE, SHORT, constant(TAC))}
    ensemble, tacs = draw_ensemble(small_fit, futures, 0), np.full(15, TAC)
    cv = (
        sum(expected_precision(plans, ensemble, i, tacs, YEAR)["cv"] for i in range(futures))
        / futures
    )
    watched = [("recruits", year) for year in range(2026, 2032)] + [("tro", YEAR)]
    return cv["plan"][watched].to_numpy(), cv[NO_NEW_DATA]


def test_it_agrees_with_simulating_and_refitting(
    small_fit, small_data, small_config, tmp_path, x64
):
    with compiling_quickly():
        cv, without = predicted(small_fit, 4)
    assert_lowers_for_cuda(precision._program)
    spread = refitted_errors(small_fit, small_data, small_config, tmp_path, 24).std(axis=0, ddof=1)
    assert np.sqrt(np.mean(spread[:6] ** 2) / np.mean(cv[:6] ** 2)) == pytest.approx(1, abs=0.25)
    assert spread[6] == pytest.approx(cv[6], rel=0.4)
    assert cv[6] < 0.5 * without["tro", YEAR]
    # Without new data, the past is known as well as the fit says.
    then = small_fit.summary["relative_tro"]["2020"]
    assert without["relative_tro", 2020] == pytest.approx(
        np.log(then["upper"] / then["estimate"]) / 1.2816, rel=0.01
    )
