"""Slopes through the closed loop, against differences of the exact one."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from projection_support import experiment
from quick_compiling import own_programs, quick_jit
from rules import rule
from scipy import stats

import sbt_jax
from sbt_jax.compute.workers import Workers
from sbt_jax.projection.design.goals import Goals, Space
from sbt_jax.projection.design.slopes import Slopes, values_with_slopes
from sbt_jax.projection.future.randomness import count_quantile
from sbt_jax.projection.future.stand_ins import dead_band
from sbt_jax.projection.monitoring.observations import observed
from sbt_jax.projection.procedures.cape_town.procedure import build_cape_town
from sbt_jax.projection.results.outcomes import statistics_of
from sbt_jax.projection.results.performance import yardstick

pytestmark = pytest.mark.usefixtures("x64")
LEVELS = (np.arange(100_000) + 0.5) / 100_000


@pytest.mark.parametrize("mean", [0.5, 30.0, 2000.0])
def test_a_counts_stand_in_has_the_slopes_of_its_first_two_moments(mean):
    def moments(chance):
        counts = count_quantile(LEVELS, 0 * LEVELS + 1e6, 0 * LEVELS + chance)
        return jnp.stack([counts.mean(), counts.var()])

    values, slopes = jax.jit(lambda p: jax.jvp(moments, (p,), (1e-6,)))(mean / 1e6)
    np.testing.assert_allclose(values, mean, rtol=0.01)
    np.testing.assert_allclose(slopes, 1, rtol=0.02)


@pytest.mark.parametrize("centre", [60.0, -150.0])
def test_a_dead_bands_stand_in_has_the_slopes_of_its_mean_and_mean_size(centre):
    def means(centre, smallest):
        changes = dead_band(centre + 80 * stats.norm.ppf(LEVELS), smallest)
        return jnp.stack([changes.mean(), jnp.mean(jnp.sign(changes) * changes)])

    for slope, (a, b) in zip(jax.jacfwd(means, (0, 1))(centre, 100.0), np.eye(2), strict=True):
        difference = (means(centre + a, 100 + b) - means(centre - a, 100 - b)) / 2
        np.testing.assert_allclose(slope, difference, atol=0.02)


def test_the_adult_models_implicit_slope_is_that_of_refits(small_problem):
    changes = {"cape_town": {"smallest_change": 0.0, "largest_change": 1e9}}
    frame = small_problem(changes).frame
    data = observed(frame, 2025, frame.years, np.arange(2002, 2021))
    procedure, rng = (
        jax.tree.map(jnp.asarray, build_cape_town(frame, [data])),
        np.random.default_rng(0),
    )
    names = ("pop_pairs", "hsp_pairs", "pop_comparisons", "hsp_comparisons")

    def tac(scales):
        moved = replace(data, **{name: getattr(data, name) * scales[name] for name in names})
        return procedure.advise(moved, 12_000.0, procedure.first_memory()).tac

    ones, both = (
        {n: np.ones_like(getattr(data, n)) for n in names},
        quick_jit(jax.value_and_grad(tac)),
    )
    slopes = both(ones)[1]
    for name in names:
        # A trend over the cohorts, which is what the rule looks for, and noise.
        direction = (np.linspace(-1, 1, 19) + rng.normal(0, 0.3, ones[name].shape).T).T
        up, down = (both(ones | {name: 1 + step * direction})[0] for step in (0.01, -0.01))
        assert float(np.sum(slopes[name] * direction)) == pytest.approx(
            float(up - down) / 0.02, rel=0.02
        ), name


def assert_slopes_are_differences(planned, batches):
    """Along one direction in all the parameters, on the same replicates."""
    by_test = {"reference": planned}
    space, goals = Space.of(planned), Goals.of(by_test)
    point = np.clip(space.point(planned.parameters), 0.2, 0.8)
    direction = 0.04 * np.resize([1.0, 0.5, -1.0], len(point))
    with Workers() as workers:
        slopes = Slopes(by_test, goals.all, space, workers, None)
        found = np.array([slopes(point, step)["slopes"] @ direction for step in range(batches)])
        up, down = (
            np.array([slopes(point + sign * direction, step)["values"] for step in range(batches)])
            for sign in (1, -1)
        )
    differences = (up - down) / 2
    error = stats.sem(found - differences)
    assert np.all(
        np.abs(np.mean(found - differences, axis=0)) < 3 * error + 0.03 * np.abs(found.mean(axis=0))
    )
    assert np.all(np.abs(found.mean(axis=0)) > 3 * error)  # or a slope of 0 would have passed


@own_programs
def test_slopes_of_cape_towns_statistics_are_differences_within_their_error(small_fit):
    limits = {"design": {"at_most": {"aav": 5}, "at_least": {"final_tro_all": 0.3}, "batch": 20}}
    assert_slopes_are_differences(experiment(small_fit, limits), 10)


def test_slopes_of_an_empirical_rules_statistics_are_too(small_fit, once):
    bounds = {"design.parameters": {"base": [5e3, 4e4], "gains": [0.0, 1.0]}, "design.batch": 50}
    start = {"procedure.parameters.base": 20_000}
    assert_slopes_are_differences(experiment(small_fit, rule(once), bounds, start), 10)


def test_the_engine_has_the_same_slopes_forwards_and_in_reverse(small_fit, once, tmp_path):
    futures = sbt_jax.load_futures(small_fit, rule(once))

    def catch(gains):
        return futures.simulate({"gains": gains}, 3)["tac"].mean()

    def both(gains):
        return jax.value_and_grad(catch)(gains), jax.jvp(catch, (gains,), (jnp.array([1.0, 2.0]),))[
            1
        ]

    (value, slopes), along = quick_jit(both)(futures.parameters["gains"])
    run = sbt_jax.project(small_fit, tmp_path / "p", rule(once), replicates=3)
    assert float(value) == pytest.approx(run.summary["performance"]["mean_tac_all"], rel=1e-9)
    assert float(along) == pytest.approx(float(slopes[0] + 2 * slopes[1]), rel=1e-9)
    assert np.all(slopes != 0)
    with pytest.raises(sbt_jax.InputError, match=r"have the shape \(2,\)"):
        futures.simulate({"gains": 1.0}, 3)


def test_slopes_lower_for_cuda_without_a_host_callback(small_fit):
    planned = experiment(small_fit)
    stocks = jax.tree.map(lambda each: each[[0, 0]], (planned.starts, planned.references.levels))
    measure = yardstick(list(statistics_of(planned).values()), planned.timetable)
    exported = jax.export.export(jax.jit(values_with_slopes), platforms=["cuda"])
    text = exported(planned.loop, measure, stocks, np.arange(2)).mlir_module()
    assert not re.findall(r"custom_call @\w*callback|stablehlo\.(?:infeed|outfeed|send|recv)", text)
