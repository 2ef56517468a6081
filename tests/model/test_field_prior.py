"""The selectivity priors against dense multivariate normals."""

import numpy as np
import pytest
from scipy import stats

from sbt_jax.model.field_prior import FieldPrior, fields_from_innovations, selectivity_prior
from sbt_jax.model.selectivity import CurveShape, Selectivity

pytestmark = pytest.mark.usefixtures("x64")

BLOCKS, AGES = 5, 6
YEAR, AGE, COHORT, SIGMA = 0.5, 0.3, -0.15, 0.4
FIELD = np.random.default_rng(0).normal(size=(BLOCKS, AGES))
SCALARS = {
    f"selectivity.{curve}.{key}": np.float64(value)
    for curve in "AB"
    for key, value in {
        "rho_year": YEAR,
        "rho_age": AGE,
        "rho_cohort": COHORT,
        "sigma": SIGMA,
        "smooth": 0.5,
    }.items()
}


def curves(form, marginal=False, has_mean=False):
    """Two curves, so that one's last block could leak into the other's first."""
    shapes = [CurveShape(name, BLOCKS, 2, 7, True, form, marginal, has_mean) for name in "AB"]
    return Selectivity.build(shapes, dict.fromkeys("AB", np.zeros(1, int)), ages=10)


def prior_of_one(selectivity, mean=()):
    prior = FieldPrior.at(selectivity, SCALARS)
    fields, means = np.tile(FIELD.ravel(), 2), np.tile(mean, 2)
    return float(selectivity_prior(selectivity, prior, fields, means, SCALARS)) / 2


def gmrf_covariance(marginal):
    earlier, younger = np.eye(BLOCKS, k=-1), np.eye(AGES, k=-1)
    links = YEAR * np.kron(earlier, np.eye(AGES)) + AGE * np.kron(np.eye(BLOCKS), younger)
    spread = np.linalg.inv(np.eye(BLOCKS * AGES) - links - COHORT * np.kron(earlier, younger))
    variances = np.linalg.solve(spread**2, np.ones(len(spread))) if marginal else 1.0
    return SIGMA**2 * (spread * variances) @ spread.T


def ar1_covariance():
    by_block, by_age = (np.abs(np.subtract.outer(range(n), range(n))) for n in (BLOCKS, AGES))
    return SIGMA**2 / (1 - YEAR**2) / (1 - AGE**2) * np.kron(YEAR**by_block, AGE**by_age)


CASES = {
    "ar1": (("ar1",), ar1_covariance()),
    "gmrf": (("gmrf",), gmrf_covariance(marginal=False)),
    "marginal gmrf": (("gmrf", True), gmrf_covariance(marginal=True)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_density_is_the_dense_normal(case):
    form, covariance = CASES[case]
    expected = -stats.multivariate_normal(cov=covariance).logpdf(FIELD.ravel())
    assert prior_of_one(curves(*form)) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("case", CASES)
def test_fields_made_from_innovations_give_them_back(case):
    selectivity, standard = curves(*CASES[case][0]), np.random.default_rng(1).normal(size=60)
    fields = fields_from_innovations(selectivity, SCALARS, standard)
    found = FieldPrior.at(selectivity, SCALARS).innovations(selectivity, fields)
    np.testing.assert_allclose(found, standard, atol=1e-12)


def test_the_marginal_variant_gives_every_cell_the_same_variance():
    prior = FieldPrior.at(selectivity := curves("gmrf", marginal=True), SCALARS)
    root = np.column_stack([prior.innovations(selectivity, unit) for unit in np.eye(60)])
    np.testing.assert_allclose(np.diag(np.linalg.inv(root.T @ root)), SIGMA**2)


def test_a_mean_curve_centres_the_density():
    mean = np.linspace(-1, 2, AGES)
    field = stats.multivariate_normal(np.tile(mean, BLOCKS), ar1_covariance()).logpdf(FIELD.ravel())
    expected = -field - stats.norm(0, 3).logpdf(mean).sum()
    assert prior_of_one(curves("ar1", has_mean=True), mean) == pytest.approx(expected, rel=1e-10)


def test_the_random_walk_is_its_three_penalties():
    x = FIELD
    steps = np.sum((x[1:] - x[:-1]) ** 2) / (2 * SIGMA**2)
    third = np.sum((x[:, 3:] - 3 * x[:, 2:-1] + 3 * x[:, 1:-2] - x[:, :-3]) ** 2) / (2 * 0.5**2)
    level = 50 * np.log(np.exp(x[0]).mean()) ** 2
    assert prior_of_one(curves("random-walk")) == pytest.approx(steps + third + level)


def test_a_curve_has_mean_one_in_its_range_and_is_flat_above_it():
    selected = np.asarray(curves("ar1").curves(np.tile(FIELD.ravel(), 2)))[:BLOCKS]
    inside = np.exp(FIELD) / np.exp(FIELD).mean(axis=1, keepdims=True)
    np.testing.assert_allclose(
        selected, np.hstack([0 * inside[:, :2], inside, inside[:, [-1, -1]]])
    )
