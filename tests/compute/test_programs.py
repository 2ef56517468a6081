"""Compiled programs: the cache on disk, tuned options that may vanish, and readiness for a GPU."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sbt_jax.compute import program_cache
from sbt_jax.compute import programs as compiling
from sbt_jax.compute.programs import Program
from sbt_jax.conditioning.fit import objective as gradient
from sbt_jax.conditioning.posterior import nuts
from sbt_jax.conditioning.posterior.whitening import whitening_for
from sbt_jax.model.tuned.kernels import one_kernel

LARGE = np.arange(3000.0)


def first(a, b):
    return a + 1


def second(a, b):
    return b + 1


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SBT_JAX_CACHE", str(tmp_path))
    return tmp_path


def test_a_cached_program_is_not_traced_again_and_a_damaged_one_is(cache):
    traced = []

    def double(x):
        traced.append(x)
        return 2 * x

    assert [Program(double)(2.0), Program(double)(3.0), len(traced)] == [4, 6, 1]
    next(cache.glob("*.program")).write_bytes(b"damaged")
    assert (Program(double)(4.0), len(traced)) == (8, 2)


def test_programs_that_differ_only_in_the_argument_they_ignore_are_kept_apart(cache):
    assert [Program(f)(LARGE, -LARGE)[5] for f in (first, second)] == [6, -4]
    assert Program(first)(LARGE, np.zeros(4000))[5] == 6


def test_a_cached_program_that_calls_lapack_runs_in_a_new_process(cache):
    script = (
        "import numpy, jax.numpy; from sbt_jax.compute.programs import Program;"
        "assert Program(jax.numpy.linalg.cholesky)(4 * numpy.eye(2))[0, 0] == 2"
    )
    for _ in range(2):
        subprocess.run([sys.executable, "-c", script], check=True)


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, monkeypatch):
    (tmp_path / "file").write_text("")
    monkeypatch.setenv("SBT_JAX_CACHE", str(tmp_path / "file" / "cache"))
    assert Program(first)(1.0, 2.0) == 2


def test_a_kernel_survives_arguments_that_xla_finds_no_use_for(cache):
    def sparing(kept, empty, sliced_away):
        return one_kernel(
            lambda a, b, c: jnp.concatenate([a, c])[:3000] + b.sum(), kept, empty, sliced_away
        )

    np.testing.assert_array_equal(Program(sparing)(LARGE, np.zeros(0), -LARGE), LARGE)


def test_the_gradient_is_the_same_if_xla_drops_our_options(small_truth, monkeypatch, caplog):
    problem, point = small_truth
    tuned = gradient.value_and_gradient(problem.model, point)
    assert "untuned" not in caplog.text
    monkeypatch.setitem(compiling.CPU_OPTIONS, "xla_cpu_no_such_option", True)
    untuned = Program(gradient.value_and_gradient.function, holds_user_code=True)(
        problem.model, point
    )
    assert "untuned" in caplog.text
    np.testing.assert_allclose(untuned, tuned, rtol=1e-8, atol=1e-8)


def test_the_hot_programs_lower_for_cuda_with_no_host_callback(small_truth, x64):
    problem, point = small_truth
    target = nuts.Target(
        problem.model, whitening_for(problem.model, point, np.eye(len(point))), 0.8, 20, 5
    )
    state = nuts.first_state(target, gradient.Objective(problem), np.random.default_rng(0))
    for program, tree, rest in [
        (gradient.value_and_gradient, problem.model, [point]),
        (gradient.at_many_points, problem.model, [np.tile(point, (4, 1))]),
        (nuts.advance, target, state),
    ]:
        leaves, structure = jax.tree.flatten(tree)

        def flat(leaves, *rest, program=program, structure=structure):
            return program.function(jax.tree.unflatten(structure, leaves), *rest)

        text = jax.export.export(jax.jit(flat), platforms=["cuda"])(leaves, *rest).mlir_module()
        assert "stablehlo.while" in text and "custom_call" not in text and "xla_cpu" not in text


def test_a_device_may_be_chosen_by_its_platforms_name(cache):
    with jax.default_device("cpu"):
        assert Program(first)(1.0, 2.0) == 2


def test_old_code_is_not_filed_under_a_source_that_changed_beneath_it(cache, monkeypatch):
    monkeypatch.setattr(program_cache, "_source_on_disk", lambda: "edited")
    assert Program(first)(1.0, 2.0) == 2
    assert [path.suffix for path in cache.iterdir()] == [".program"]
