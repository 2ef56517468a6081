"""Derivatives of a projection against finite differences, and the constant TAC they solve for."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from gpu_readiness import assert_lowers_for_cuda
from projection_support import constant, results
from quick_compiling import compiling_quickly, own_programs

import sbt_jax
from sbt_jax.compute.workers import Workers
from sbt_jax.projection.design import constant_catch, derivatives
from sbt_jax.projection.loop.chunks import simulate
from sbt_jax.projection.loop.experiment import prepare
from sbt_jax.runs.conditioned import ensemble_for
from sbt_jax.runs.inherited import settings_after

pytestmark = own_programs

REPLICATES, CATCH = 10, 45_000.0  # enough to reach the harvest cap in some replicates


@pytest.fixture(scope="module")
def exact(small_fit):
    with compiling_quickly():
        return sbt_jax.projection_derivatives(small_fit, CATCH, replicates=REPLICATES)


def means(run, name=None, step=0.0):
    settings = settings_after(
        run, [constant(CATCH + step * (name == "tac")), {"projection.replicates": REPLICATES}]
    )
    ensemble = ensemble_for(run, settings)
    problem, point = ensemble.members[0].problem, ensemble.members[0].point.copy()
    if name in problem.fixed:
        problem = problem.with_fixed({name: problem.fixed[name] + step})
    elif name and name != "tac":
        point[problem.names.index(name.removeprefix("log_"))] += step
    members = [replace(ensemble.members[0], problem=problem, point=point)]
    with jax.enable_x64(True), Workers() as workers:
        planned = prepare(replace(ensemble, members=members), settings)
        found = simulate(planned, workers, None)
    assert found["shortfall"].any()
    return np.stack([found["tro"] / planned.starts.b0, found["tro"], found["catch"]]).mean(axis=1)


def test_the_values_are_those_of_the_projection(small_fit, exact):
    np.testing.assert_allclose(exact["value"], means(small_fit), rtol=1e-9)
    assert_lowers_for_cuda(derivatives._slopes_program)


@pytest.mark.parametrize(
    ("name", "step"),
    [("tac", 1e-2), ("h", 1e-6), ("psi", 1e-6), ("sigma_r", 1e-6), ("log_recruits[2020]", 1e-6),
     ("selectivity.LL1[2015, age 5]", 1e-5)],
)  # fmt: skip
def test_derivatives_match_finite_differences(small_fit, exact, name, step):
    difference = (means(small_fit, name, step) - means(small_fit, name, -step)) / (2 * step)
    ours = exact["by_tac"] if name == "tac" else exact["by_parameter"].sel(parameter=name)
    scale = np.abs(difference).max(axis=1, keepdims=True)
    np.testing.assert_allclose(ours / scale, difference / scale, atol=1e-4)


@pytest.mark.parametrize("probability", [0.5, 0.8])
def test_the_solved_tac_meets_its_target_when_projected(small_fit, probability):
    found = sbt_jax.solve_constant_tac(
        small_fit, {"tuning.probability": probability}, replicates=200
    )
    assert found["converged"]
    assert found["steps"] <= 6
    assert_lowers_for_cuda(constant_catch._tro_program)
    tro = results(small_fit, constant(found["tac"]), replicates=200)["tro"][:, 2035 - 2026]
    b0 = small_fit.json("parameters.json")["B0"]
    assert np.quantile(tro / b0, 1 - probability) == pytest.approx(0.3, abs=1e-4)


def test_a_target_beyond_reach_gives_no_tac(small_fit):
    found = sbt_jax.solve_constant_tac(small_fit, {"tuning.level": 3.0}, replicates=20)
    assert (found["converged"], found["tac"]) == (False, None)
    assert "with no catch" in found["warnings"][0]


def test_a_tac_from_an_unconverged_run_is_not_called_converged(small_posterior):
    run = sbt_jax.Run(small_posterior.path)
    run.converged = False
    found = sbt_jax.solve_constant_tac(run, replicates=20)
    assert found["tac"] > 0 and not found["converged"]
    assert "The sample behind this projection has not converged." in found["warnings"]
