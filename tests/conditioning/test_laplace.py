"""The Laplace approximation against closed forms and simulated truth."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gpu_readiness import assert_lowers_for_cuda
from scipy import optimize, stats
from scipy.special import expit

import sbt_jax
from sbt_jax.conditioning.fit import variance_information
from sbt_jax.conditioning.fit.harvest_cap import cap_relief
from sbt_jax.conditioning.fit.laplace import Marginal
from sbt_jax.conditioning.fit.laplace_search import fit_marginal
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.setup.input_warnings import input_warnings
from sbt_jax.conditioning.setup.parameter_file import at_parameters, read_parameters
from sbt_jax.conditioning.setup.scalar_ranges import coordinates
from sbt_jax.conditioning.simulation.example_design import SMALL
from sbt_jax.conditioning.simulation.example_stock import prior_fields, true_stock, with_deviations
from sbt_jax.conditioning.simulation.observations import simulate
from sbt_jax.data.folder import write_tables

RNG = np.random.default_rng(0)
DESIGN = RNG.normal(size=(30, 12))
OBSERVED = 2.0 + DESIGN @ RNG.normal(0, 0.7, 12) + RNG.normal(size=30)
RANDOM = np.arange(2, 14)


class LinearGaussian(Objective):
    """y ~ N(mean + Zu, 1) and u ~ N(0, σ²), over the vector (mean, ln σ, u)."""

    def __init__(self):
        self.size, self._batched = 14, False

    def _in_turn(self, points):
        return np.array([*map(self._evaluate, points)])

    def _evaluate(self, point):
        mean, sigma, u = point[0], np.exp(point[1]), point[2:]
        error = OBSERVED - mean - DESIGN @ u
        value = -stats.norm.logpdf(error).sum() - stats.norm.logpdf(u, scale=sigma).sum()
        return np.array(
            [-error.sum(), 12 - u @ u / sigma**2, *(u / sigma**2 - error @ DESIGN), value]
        )


def exact(outer):
    covariance = np.eye(30) + np.exp(2 * outer[1]) * DESIGN @ DESIGN.T
    return -stats.multivariate_normal(np.full(30, outer[0]), covariance).logpdf(OBSERVED)


@pytest.mark.parametrize("shift", [0.0, 0.05])
def test_the_marginal_is_exact_for_a_linear_gaussian_model(shift):
    outer = np.array([1.0, -0.8])
    marginal = Marginal(LinearGaussian(), RANDOM, lambda _: shift * (np.arange(14) == 5))
    marginal.follow_the_cap(np.zeros(14))
    mode = marginal.at(np.append(outer, np.zeros(12)))
    gradient = marginal.gradient(mode)
    assert mode.value == pytest.approx(exact(outer), abs=1e-7)
    np.testing.assert_allclose(gradient, optimize.approx_fprime(outer, exact), atol=1e-4)


def test_its_optimum_and_curvature_are_the_exact_ones():
    found = fit_marginal(Marginal(LinearGaussian(), RANDOM), np.zeros(14))
    best = optimize.minimize(exact, np.zeros(2), method="Nelder-Mead", tol=1e-10)
    np.testing.assert_allclose(found.optimum.point[:2], best.x, atol=1e-5)
    steps = 1e-3 * np.eye(2)
    bends = [(exact(best.x + step) + exact(best.x - step) - 2 * best.fun) / 1e-6 for step in steps]
    np.testing.assert_allclose(np.diag(found.outer_hessian), bends, rtol=0.01)


def test_known_hyperparameters_are_recovered_on_the_small_stock(tmp_path):
    true = {"selectivity.LL1.sigma": 0.15, "selectivity.LL1.rho_year": 0.5, "sigma_r": 0.35}
    model = {"selectivity.LL1.years": "all", "weights.composition.LL1": 5.0}
    rng = np.random.default_rng(1)
    fixed = {("parameters." if name == "sigma_r" else "") + name: v for name, v in true.items()}
    start = true_stock(SMALL, rng, [model, fixed])
    problem, point = start.problem, start.point
    fields = prior_fields(problem.model, point, rng.normal(size=problem.layout.cells))
    point[problem.layout.field_slice] = fields
    truth = with_deviations(problem, point, start.description.stock.deviations)
    write_tables(simulate(problem, truth.description, rng), tmp_path / "data")

    freed = {f"{key}.estimate": True for key in fixed}
    run = sbt_jax.fit(tmp_path / "data", tmp_path / "fit", [SMALL.config, model, freed])
    assert run.converged, run.summary["warnings"]
    for name, value in true.items():
        estimate, se = run.summary["estimates"][name], run.summary["standard_errors"][name]
        assert abs(estimate - value) < 2.5 * se < 0.6 * value, name
    assert run.summary["laplace"]["log_marginal_likelihood"] == -run.summary["objective"]
    assert_lowers_for_cuda(variance_information._prior_spread_program)


@pytest.mark.parametrize("key", ["parameters.sigma_r", "selectivity.LL1.rho_age"])
def test_estimating_a_variance_jointly_with_its_field_is_refused(small_data, small_config, key):
    with pytest.raises(sbt_jax.InputError, match=r"cannot be estimated jointly.*degenerate"):
        sbt_jax.check(small_data, [small_config, {f"{key}.estimate": True, "fit.random": []}])


def test_a_wrong_gradient_is_noticed_and_a_search_without_progress_stops(monkeypatch):
    right = Marginal.gradient
    monkeypatch.setattr(Marginal, "gradient", lambda *given: right(*given) + np.array([0.0, 3.0]))
    found = fit_marginal(Marginal(LinearGaussian(), RANDOM), np.zeros(14))
    assert found.optimum.evaluations < 15 and found.gradient_error > 0.1
    assert "was stopped, as" in found.faults[0] and "differences of its value" in found.faults[1]


def test_on_the_real_data_the_gradient_is_that_of_the_value_though_the_cap_binds(real_fit):
    """No scalar is freed, so nothing is compiled."""
    fitted = sbt_jax.load_model(real_fit)
    problem, start = fitted._problem, fitted.start
    start[0] += 0.05
    marginal = Marginal(Objective(problem), np.arange(4, len(start)), partial(cap_relief, problem))
    marginal.follow_the_cap(fitted.start)
    assert "recruits[1950]" in np.array(fitted.names)[marginal.shift > 0]
    mode, step = marginal.at(start), np.array([2e-3, 5e-3, -2e-3, 1e-3])
    up, down = (marginal.moved(mode, sign * step).value for sign in (1, -1))
    assert marginal.gradient(mode) @ step == pytest.approx((up - down) / 2, abs=1e-5)


@pytest.mark.parametrize("free", [("year", "age", "cohort"), ("year", "age"), ("age",)])
def test_an_estimated_gmrf_starts_and_stays_stationary(small_problem, free, x64):
    paper = {"form": "gmrf", "rho_year": 0.6, "rho_age": 0.5, "rho_cohort": 0.001}
    problem = small_problem(
        {
            "selectivity.LL1": paper
            | {f"rho_{n}": {"estimate": True, "start": paper[f"rho_{n}"]} for n in free}
        }
    )
    assert not any("explosive" in text for text in input_warnings(problem.inputs, problem.plan))
    layout, rng = problem.as_posterior().layout, np.random.default_rng(0)
    own = [i for i, name in enumerate(layout.free_names) if "rho" in name]
    vectors = np.zeros((200, layout.size))
    vectors[:, own] = 4 * rng.normal(size=(200, len(own)))
    found = jax.vmap(layout.unpack)(vectors)
    year, age, cohort = (
        np.asarray(found.scalars[f"selectivity.LL1.rho_{n}"]) for n in ("year", "age", "cohort")
    )
    assert (abs(year + age) < 1 - cohort).all() and (abs(year - age) < 1 + cohort).all()
    known = {name: float(values[0]) for name, values in found.scalars.items()}
    np.testing.assert_allclose(
        coordinates(layout.free, known), vectors[0, : len(layout.free)], atol=1e-8
    )

    def correlations(entries):
        scalars = layout.unpack(jnp.zeros(layout.size).at[np.array(own)].set(entries)).scalars
        return jnp.stack([scalars[layout.free_names[i]] for i in own])

    volumes = np.linalg.slogdet(jax.vmap(jax.jacfwd(correlations))(vectors[:2, own]))[1]
    assert float(found.log_jacobian[0] - found.log_jacobian[1]) == pytest.approx(
        volumes[0] - volumes[1]
    )


def test_a_stored_gmrf_outside_that_region_still_loads(small_data, small_problem):
    problem = small_problem({"selectivity.LL1": {"form": "gmrf", "rho_age": {"estimate": True}}})
    values = read_parameters(small_data / "true_parameters.json") | {"selectivity.LL1.rho_age": 0.9}
    loaded, point = at_parameters(problem, values, "stored")
    assert 2 * expit(point[loaded.names.index("selectivity.LL1.rho_age")]) - 1 == pytest.approx(0.9)
    with pytest.raises(sbt_jax.InputError, match="stationary region"):
        sbt_jax.Model(problem, point).vector({"selectivity.LL1.rho_age": 0.9})


def test_an_entry_that_would_run_past_the_edge_is_held_and_the_rest_converge():
    edges = np.outer([-np.inf, np.inf], np.ones(14))
    edges[:, 0] = -1.0, 1.0  # the mean's best value is near 2
    found = fit_marginal(Marginal(LinearGaussian(), RANDOM), np.zeros(14), edges=edges)
    best = optimize.minimize_scalar(lambda entry: exact([1.0, entry]), tol=1e-10)
    assert found.held == (0,) and not found.faults
    np.testing.assert_allclose(found.optimum.point[:2], [1.0, best.x], atol=1e-4)
