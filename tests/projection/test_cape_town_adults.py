"""The adult model against a slow twin written from its equations, and its fit against SciPy's."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

from sbt_jax.projection.monitoring.observations import by_age_at_birth, observed, pop_table
from sbt_jax.projection.procedures.cape_town import adult_gradient
from sbt_jax.projection.procedures.cape_town.adult_fit import build_guides, cold_start, fit_adults
from sbt_jax.projection.procedures.cape_town.adult_model import (
    KinTotals,
    build_adult_model,
    objective,
)

pytestmark = pytest.mark.usefixtures("x64")
COHORTS = np.arange(2002, 2021)
YEARS = 23


@pytest.fixture(scope="module")
def case(small_problem):
    frame = small_problem().frame
    with jax.enable_x64(True):
        model = build_adult_model(frame, len(COHORTS), YEARS)
    return frame, model, observed(frame, 2025, frame.years, COHORTS)


def some_theta(seed):
    return np.append(12.5, np.random.default_rng(seed).normal(size=2 * len(COHORTS)))


def twin(frame, output, data, theta):
    """TRO, and the binomial objective without its constants. Ages count from the youngest, 4."""
    chi_init, zeta = -1.38 + 0.2 * theta[1], np.pad(0.15 * theta[2 : len(COHORTS) + 1], (0, 9))
    xi, top = np.pad(0.25 * theta[len(COHORTS) + 1 :], (0, 9)), len(output) - 1
    z, numbers, epsilon = np.zeros((YEARS, top + 1)), np.zeros((YEARS, top + 1)), xi[0]
    for y in range(YEARS):
        level = 0.05 + 0.35 * expit(chi_init + zeta[:y].sum())
        z[y] = [level + max(a + 4 - 12, 0) / 3 * (0.5 - level) for a in range(top + 1)]
        epsilon = 0.5 * epsilon + np.sqrt(0.75) * xi[y] if y else epsilon
        numbers[y, 0], before = np.exp(theta[0] + epsilon - 0.25**2 / 2), max(y - 1, 0)
        for a in range(1, top + 1):
            numbers[y, a] = numbers[before, a - 1] * np.exp(-z[before, a - 1])
        numbers[y, top] += numbers[before, top] * np.exp(-0.5) / (1 if y else 1 - np.exp(-0.5))
    tro, total = numbers @ output, 0.5 * theta[1:] @ theta[1:]

    comparisons, pairs = by_age_at_birth(frame, pop_table(frame, 2020, 2024), COHORTS)[:, :, 4:]
    p = 2 * output / tro[: len(COHORTS), None]
    total -= np.sum(pairs * np.log(p) + (comparisons - pairs) * np.log1p(-p))
    for later, earlier in zip(*np.nonzero(data.hsp_comparisons), strict=True):
        gap, p = later - earlier, 0.0
        for a in range(top + 1):
            alive = np.exp(-sum(z[earlier + k, min(a + k, top)] for k in range(gap)))
            p += numbers[earlier, a] * output[a] * alive * output[min(a + gap, top)]
        p *= 4 * 0.6840729 / tro[earlier] / tro[later]
        found = data.hsp_pairs[later, earlier]
        total -= found * np.log(p) + (data.hsp_comparisons[later, earlier] - found) * np.log1p(-p)
    return tro, total


def test_the_model_and_its_objective_match_the_twin(case):
    frame, model, data = case
    ours = jax.jit(lambda m, d, theta: (m.tro(theta), objective(m, KinTotals.of(m, d), theta)))
    offsets = []
    for theta in map(some_theta, range(3)):
        (tro, value), (twin_tro, twin_value) = (
            ours(model, data, theta),
            twin(frame, model.output, data, theta),
        )
        np.testing.assert_allclose(tro, twin_tro, rtol=1e-12)
        offsets.append(float(value) - twin_value)
    assert np.ptp(offsets) < 1e-4


def test_the_written_gradient_matches_autodiff(case):
    _, model, data = case
    every_pair = np.tril(np.full(data.hsp_pairs.shape, 1e6), -1)  # gaps longer than an adult life
    kin = KinTotals.of(model, replace(data, hsp_comparisons=data.hsp_comparisons + every_pair))
    written = jax.jit(adult_gradient.gradient)(model, kin, some_theta(0))
    np.testing.assert_allclose(
        written, jax.jit(jax.grad(objective, 2))(model, kin, some_theta(0)), rtol=1e-9
    )


@pytest.fixture(scope="module")
def fitter(case):
    _, model, data = case
    guide = jax.tree.map(lambda each: each[0], build_guides(model, [data]))

    @jax.jit
    def fit(data, offset):
        kin = KinTotals.of(model, data)
        return fit_adults(model, kin, guide, cold_start(guide, kin) + offset, np.asarray(200))

    return fit, jax.jit(
        jax.value_and_grad(lambda theta, d: objective(model, KinTotals.of(model, d), theta))
    )


@pytest.mark.parametrize("collapse", [0.0, 0.3])
def test_the_fit_finds_the_optimum_from_any_start_even_in_a_collapse(case, fitter, collapse):
    data, (fit, value_and_gradient) = case[2], fitter
    rise = np.exp(collapse * np.arange(len(COHORTS)))
    data = replace(data, pop_pairs=data.pop_pairs * rise, hsp_pairs=data.hsp_pairs * rise[:, None])
    best = minimize(
        value_and_gradient, some_theta(0), args=(data,), jac=True, options={"gtol": 1e-7}
    )
    for offset in (np.zeros(len(best.x)), np.append(3.0, 2 * some_theta(1)[1:])):
        found = fit(data, offset)
        assert found.converged
        np.testing.assert_allclose(found.theta, best.x, atol=1e-4)


@pytest.mark.parametrize("pairs", [0.0, np.nan])
def test_a_fit_without_an_optimum_is_not_called_converged(case, fitter, pairs):
    data = case[2]
    data = replace(data, pop_pairs=pairs * data.pop_pairs, hsp_pairs=pairs * data.hsp_pairs)
    assert not fitter[0](data, np.zeros(1 + 2 * len(COHORTS))).converged
