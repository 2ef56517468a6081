"""The model against its slow twin, plain autodiff, finite differences and SciPy."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import twin
from hypothesis import given, settings
from hypothesis import strategies as st
from quick_compiling import own_programs, quick_jit
from scipy import stats

from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.results.description import catches, describe, harvest_cap
from sbt_jax.conditioning.setup.parameter_file import at_parameters, read_parameters
from sbt_jax.model.arrays import checked_index, vector_log
from sbt_jax.model.dynamics import Drivers, run_years
from sbt_jax.model.objective import objective
from sbt_jax.model.tuned.adjoint import history
from sbt_jax.model.tuned.kernels import own_program


def depleted(problem, point, factor):
    point = point.copy()
    point[problem.layout.recruit_slice] += np.log(factor)
    return point


@pytest.mark.parametrize("factor", [1.0, 0.15])
def test_dynamics_equal_the_twin(small_truth, factor):
    problem, point = small_truth
    description = describe(problem, depleted(problem, point, factor))
    stock, (numbers, rates, tonnes) = description.stock, twin.history(problem, description.stock)
    assert (rates.max() > 0.9) == (factor < 1)
    np.testing.assert_allclose(stock.numbers, numbers[:, 0], rtol=1e-9)
    np.testing.assert_allclose(stock.seasons[1].numbers, numbers[:-1, 1], rtol=1e-9)
    table = catches(problem, description).set_index("fleet")
    for fleet, taken in tonnes.items():
        np.testing.assert_allclose(table.loc[fleet, "predicted"], taken, rtol=1e-9)
    lost = sum(problem.inputs.catch.values()).sum() - sum(tonnes.values()).sum()
    assert sum(season.shortfall.sum() for season in stock.seasons) == pytest.approx(lost, abs=1e-5)
    assert harvest_cap(problem, description)["tonnes_not_taken"].sum() == pytest.approx(
        lost, abs=0.1
    )


def test_half_siblings_equal_the_twin(small_truth):
    problem, point = small_truth
    description, rows = describe(problem, point), problem.inputs.observations["hsp"]
    pairs = zip(rows["cohort1"], rows["cohort2"], strict=True)
    expected = [0.6840729 * twin.half_siblings(description.stock, *pair) for pair in pairs]
    np.testing.assert_allclose(description.predictions["hsp"], expected, rtol=1e-10)


def test_the_adjoint_equals_autodiff_through_the_plain_loop(small_truth, x64):
    problem, point = small_truth

    @quick_jit
    def both_ways(drivers, fleets):
        result, by_hand = jax.vjp(lambda d: history(d, fleets), drivers)
        _, by_autodiff = jax.vjp(lambda d: run_years(d, fleets)[0], drivers)
        rng = np.random.default_rng(1)
        cotangent = jax.tree.map(lambda a: rng.normal(size=a.shape) / (1e-3 + abs(a)), result)
        return by_hand(cotangent), by_autodiff(cotangent)

    for factor in (1.0, 0.15):
        stock = describe(problem, depleted(problem, point, factor)).stock
        drivers = Drivers(
            stock.numbers[0], stock.numbers[1:, 0], stock.curves, np.exp(-stock.mortality / 2)
        )
        slopes = both_ways(drivers, problem.model.fishery.seasons)
        for ours, plain in zip(*map(jax.tree.leaves, slopes), strict=True):
            np.testing.assert_allclose(ours, plain, rtol=1e-6, atol=1e-9 * np.abs(plain).max())


@pytest.mark.parametrize("factor", [1.0, 0.4])
def test_the_fitted_objective_is_the_sum_of_its_parts_and_has_its_slope(small_truth, factor):
    problem, point = small_truth
    point, function = depleted(problem, point, factor), Objective(problem)
    value, gradient = function(point)
    assert value == pytest.approx(sum(describe(problem, point).components.values()), rel=1e-11)
    for step in 1e-6 * np.random.default_rng(2).normal(size=(4, len(point))):
        difference = (function(point + step)[0] - function(point - step)[0]) / 2
        assert gradient @ step == pytest.approx(difference, rel=1e-4)


def test_the_hessian_equals_autodiff_and_the_unsettled_model_is_the_same(small_truth, x64):
    problem, point = small_truth
    exact = np.asarray(quick_jit(jax.hessian(objective, argnums=1))(problem.unsettled, point))
    scale = np.sqrt(np.outer(*[np.abs(np.diag(exact))] * 2))
    for central, tolerance in [(False, 1e-4), (True, 1e-6)]:
        hessian = Objective(problem).curvature(point, central=central).hessian
        assert np.abs((hessian - exact) / scale).max() < tolerance


@own_programs
def test_gradients_in_one_batch_as_on_a_gpu_equal_those_made_singly(small_truth):
    problem, point = small_truth
    points = point + 0.05 * np.random.default_rng(3).normal(size=(70, len(point)))
    singly, batched = (Objective(problem, batched=b).gradients(points) for b in (False, True))
    np.testing.assert_allclose(batched, singly, rtol=1e-7, atol=1e-7)


def test_counts_and_surveys_equal_scipys_densities(small_truth):
    problem, point = small_truth
    description, observations = describe(problem, point), problem.inputs.observations
    for source in ("gene_tagging", "pop", "hsp"):
        rows = observations[source]
        log_pmf = stats.binom.logpmf(
            rows["successes"], rows["trials"], description.predictions[source]
        )
        np.testing.assert_allclose(description.pointwise[source], -log_pmf, atol=1e-7)
    rows = observations["aerial"]
    covariance = rows["covariance"] + 0.3**2 * np.eye(len(rows["year"]))
    density = stats.multivariate_normal(description.predictions["aerial"], covariance)
    assert description.components["aerial"] == pytest.approx(-density.logpdf(np.log(rows["index"])))


@pytest.mark.parametrize(
    "direct", [["LL1"], ["Indonesia", "LL4"], ["LL1", "LL4", "Indonesia", "Australia"]]
)
def test_direct_fleets_take_their_catch_in_every_year(small_data, small_problem, direct):
    problem = small_problem({"catch.direct": direct})
    values = read_parameters(small_data / "true_parameters.json")
    values["selectivity"]["LL4"] = np.zeros((1, 6))
    description = describe(*at_parameters(problem, values, "truth"))
    table = catches(problem, description)
    table = table[~table["year"].isin(harvest_cap(problem, description)["year"])]
    assert table["input"].sum() > 0.5 * sum(problem.inputs.catch.values()).sum()
    np.testing.assert_allclose(table["predicted"], table["input"], rtol=1e-9)
    assert all(f"composition.{fleet}" not in description.components for fleet in direct)
    assert all(np.isfinite(description.stock.selectivity[fleet]).all() for fleet in direct)


def test_a_direct_year_without_a_composition_removes_the_mean_ages(small_truth):
    problem, point = small_truth
    caught = describe(problem, point).catch_at_age["LL4"]
    shares = (caught / np.maximum(caught.sum(axis=1, keepdims=True), 1e-9))[caught.any(axis=1)]
    np.testing.assert_allclose(shares[-2:], [shares[:-2].mean(axis=0)] * 2, atol=1e-12)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.integers(0, 10**6), st.floats(0, 2), st.floats(-12, 5))
def test_any_parameters_give_a_finite_stock_and_gradient(small_truth, seed, noise, level):
    problem, point = small_truth
    point = depleted(problem, point, np.exp(level))
    point[0] += level
    point += noise * np.random.default_rng(seed).normal(size=len(point))
    description, (value, gradient) = describe(problem, point), Objective(problem)(point)
    assert np.isfinite([value, *gradient, *description.components.values()]).all()
    assert np.isfinite(description.stock.numbers).all() and description.stock.numbers.min() >= 0
    by_year = catches(problem, description).groupby("year")[["input", "predicted"]].sum()
    shortfall = sum(season.shortfall for season in description.stock.seasons)
    np.testing.assert_allclose(by_year["predicted"] + shortfall, by_year["input"], rtol=1e-9)


def test_vector_log_is_the_logarithm(x64):
    values = np.concatenate([10.0 ** np.linspace(-300, 300, 4001), 1 + np.linspace(-0.3, 0.5, 801)])
    np.testing.assert_allclose(vector_log(values), np.log(values), rtol=1e-15, atol=1e-17)
    assert jnp.isnan(vector_log(np.array([0.0, -1.0, np.nan, np.inf]))).all()


@pytest.mark.parametrize("index", [[-1], [3]])
def test_an_index_that_jax_would_clamp_is_refused(index):
    with pytest.raises(IndexError):
        checked_index(index, 3)


@pytest.mark.parametrize("factor", [1.0, 0.15])
def test_the_history_has_its_derivative_by_the_catch_in_both_modes(small_truth, factor, x64):
    problem, point = small_truth
    stock = describe(problem, depleted(problem, point, factor)).stock
    drivers = Drivers(
        stock.numbers[0], stock.numbers[1:, 0], stock.curves, np.exp(-stock.mortality / 2)
    )

    def last_numbers(scale):
        fleets = tuple(replace(f, catch=scale * f.catch) for f in problem.model.fishery.seasons)
        return history(drivers, fleets).final_numbers.sum()

    value = quick_jit(last_numbers)
    difference = float(value(1 + 1e-7) - value(1 - 1e-7)) / 2e-7
    for slope in (jax.grad(last_numbers), jax.jacfwd(last_numbers)):
        assert quick_jit(slope)(1.0) == pytest.approx(difference, rel=1e-5)
    with own_program(fusing_loops=False), pytest.raises(NotImplementedError):
        jax.eval_shape(jax.grad(last_numbers), 1.0)
