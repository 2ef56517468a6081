"""The generator and the samplers, against JAX's and SciPy's."""

import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from sbt_jax.projection.future.randomness import Process, Stream, count_quantile, threefry

pytestmark = pytest.mark.usefixtures("x64")
LEVELS = (np.arange(500) + 0.37) / 500
quantile = jax.jit(count_quantile)


def test_the_generator_is_threefry():
    key, counts = np.array([7, 2**32 - 3], "uint32"), np.arange(20, dtype="uint32") * 99991
    ours = jax.jit(threefry)(*key, counts[:10], counts[10:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counts))


def test_every_seed_replicate_process_and_year_has_its_own_uniforms():
    @jax.jit
    def draw(seed, replicate, year):
        return Stream(seed, replicate).uniforms(
            year, {Process.CPUE: 200_000, Process.POPS: 200_000}
        )

    draws = np.concatenate(
        [draw(*key) for key in [(0, 0, 2030), (1, 0, 2030), (0, 1, 2030), (0, 0, 2031)]]
    )
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 0.01
    assert np.abs(np.corrcoef(draws) - np.eye(8)).max() < 0.01


@pytest.mark.parametrize(
    ("trials", "chance"), [(2e6, 1e-6), (1e4, 0.004), (12, 0.9), (0, 0.5), (1e4, 1e-30)]
)
def test_counts_are_binomial_quantiles(trials, chance):
    found = quantile(LEVELS, np.full(500, float(trials)), np.full(500, chance))
    np.testing.assert_array_equal(found, stats.binom.ppf(LEVELS, trials, chance))


def test_overdispersed_counts_are_beta_binomial_quantiles():
    total = (1000 - 1.8) / 0.8
    found = quantile(LEVELS, np.full(500, 1000.0), np.full(500, 0.02), np.full(500, 1 / total))
    cumulative = np.cumsum(stats.betabinom.pmf(np.arange(1001), 1000, 0.02 * total, 0.98 * total))
    np.testing.assert_array_equal(found, np.searchsorted(cumulative, LEVELS))


@pytest.mark.parametrize("chance", [0.001, 0.999])
def test_huge_counts_are_next_to_the_binomial_quantile(chance):
    found = quantile(LEVELS, np.full(500, 2e6), np.full(500, chance))
    assert np.abs(found - stats.binom.ppf(LEVELS, 2e6, chance)).max() <= 2


def test_adults_are_multinomial():
    shares = np.array([0, 0.5, 0.3, 0, 0.2, 0])
    draw = jax.vmap(
        lambda replicate: Stream(0, replicate).multinomial(
            Process.ADULTS, 2030, 101, 7 * shares, 150
        )
    )
    counts = np.asarray(jax.jit(draw)(np.arange(20_000)))
    assert np.all(counts.sum(axis=1) == 101)
    np.testing.assert_allclose(counts.mean(axis=0), 101 * shares, rtol=0.005)
    np.testing.assert_allclose(np.cov(counts.T), stats.multinomial.cov(101, shares), atol=0.7)
