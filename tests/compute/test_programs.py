"""Compiled programs: the cache on disk, tuned options that may vanish, and readiness for a GPU."""

import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gpu_readiness import assert_lowers_for_cuda
from quick_compiling import quick_jit

import sbt_jax
from sbt_jax.compute import program_cache, xla_options
from sbt_jax.compute.live_code import LiveCode
from sbt_jax.compute.processes import end_job, workplace
from sbt_jax.compute.programs import ROWS_PER_CALL, Program, RowProgram
from sbt_jax.compute.workers import in_threads, meanwhile
from sbt_jax.conditioning.fit import objective as gradient
from sbt_jax.conditioning.posterior import nuts
from sbt_jax.conditioning.posterior.whitening import whitening_for
from sbt_jax.model import season
from sbt_jax.model.arrays import take, windows
from sbt_jax.model.tuned import kernels
from sbt_jax.model.tuned.kernels import one_kernel
from sbt_jax.model.tuned.products import matmul
from sbt_jax.progress import progress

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


def test_a_refused_option_costs_no_other_and_gives_no_warning(cache, monkeypatch, caplog):
    accepted = xla_options.accepted_options()
    monkeypatch.setitem(xla_options.CPU_OPTIONS, "xla_cpu_no_such_option", True)
    assert xla_options.accepted_options() == accepted and len(accepted) >= 6
    assert Program(first)(1.0, 2.0) == 2 and not caplog.text


def test_the_gradient_is_the_same_untuned_and_unoptimised(small_truth, caplog):
    problem, point = small_truth
    caplog.set_level("INFO")
    tuned = gradient.value_and_gradient.bind_rows(problem.model, width=len(point))(point[None])[0]
    assert "untuned" not in caplog.text

    def refused(model, vector):
        if kernels._fusing_loops.get():
            raise jax.errors.JaxRuntimeError("no such kernel")
        return gradient.value_and_gradient.function(model, vector)

    np.testing.assert_allclose(Program(refused)(problem.model, point), tuned, rtol=1e-8, atol=1e-8)
    assert "untuned" in caplog.text
    brief = gradient.Objective(problem, briefly=True)(point)[1]
    np.testing.assert_allclose(brief, tuned[: len(point)], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("count", [1, 3, ROWS_PER_CALL])
def test_each_row_of_a_call_gets_its_own_result(count):
    rows = np.random.default_rng(count).normal(size=(count, 5))
    of_rows = RowProgram(jnp.matmul).bind_rows(matrix := np.arange(10.0).reshape(2, 5), width=5)
    np.testing.assert_allclose(of_rows(rows), rows @ matrix.T)


def test_the_tuned_gathers_and_product_have_the_gradients_of_plain_ones(cache, x64):
    rng, index, starts = (
        np.random.default_rng(0),
        np.array([[3, 0], [3, 2]]),
        np.array([-2, 5, 5, 18]),
    )
    table, weights = rng.normal(size=(4, 5)), rng.normal(size=(4, 3))

    def tuned(table):
        cut = windows(table.ravel(), starts, 3) * weights
        return jnp.sin(take(table, index)).sum() + jnp.sin(matmul(cut.T, table)).sum()

    def plain(table):
        cut = jnp.pad(table.ravel(), 3)[starts[:, None] + 3 + np.arange(3)[None, :]] * weights
        return jnp.sin(table[index]).sum() + jnp.sin(cut.T @ table).sum()

    found = Program(jax.grad(tuned), single_kernel=True)(table)
    np.testing.assert_allclose(found, quick_jit(jax.grad(plain))(table), rtol=1e-12)


def test_the_hot_programs_lower_for_cuda_with_no_host_callback(small_truth, x64):
    problem, point = small_truth
    target = nuts.Target(
        problem.model, whitening_for(problem.model, point, np.eye(len(point))), 0.8, 20, 5
    )
    state = nuts.first_state(target, gradient.Objective(problem), np.random.default_rng(0))
    assert_lowers_for_cuda(gradient.value_and_gradient)
    for program, tree, rest in [
        (gradient.at_many_points, problem.model, [np.tile(point, (4, 1))]),
        (nuts.advance, target, state),
    ]:
        leaves, structure = jax.tree.flatten(tree)

        def flat(leaves, *rest, program=program, structure=structure):
            return program.function(jax.tree.unflatten(structure, leaves), *rest)

        with kernels.own_program(fusing_loops=False):
            text = jax.export.export(jax.jit(flat), platforms=["cuda"])(leaves, *rest).mlir_module()
        assert "stablehlo.while" in text and "custom_call" not in text and "xla_cpu" not in text


def test_a_single_call_shares_the_bound_program_which_keeps_its_own_arrays(cache):
    program, table = Program(lambda a, b: a.T + b[None]), np.asfortranarray(LARGE.reshape(50, 60))
    bound = program.bind(table, like=[np.zeros(50)])
    expected = table.T + 1
    np.testing.assert_array_equal(program(table, last=[np.ones(50)]), expected)
    table[:] = 0
    np.testing.assert_array_equal(bound(np.ones(50)), expected)
    assert program.compilations == 1


def test_a_device_may_be_chosen_by_its_platforms_name(cache):
    with jax.default_device("cpu"):
        assert Program(first)(1.0, 2.0) == 2


def test_work_in_other_threads_stays_on_the_chosen_device():
    def chosen(*_):
        return jax.config.values["jax_default_device"]

    device = jax.devices()[-1]
    with jax.default_device(device), meanwhile(chosen) as aside:
        assert [aside.result(), *in_threads(chosen, [0])] == [device, device]


def capped_in_a_new_process(patch=""):
    script = (
        "from sbt_jax.model import arrays, season; from sbt_jax.compute.programs import Program;"
        f"{patch}print(Program(season.cap)(100.0))"
    )
    return float(
        subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    )


def test_a_patch_is_seen_by_its_own_process_and_by_no_other(cache):
    patches = ["season.CAP_CEILING = 0.95;", "", "season.soft_cap = lambda *_: 0.5;", ""]
    assert [capped_in_a_new_process(patch) for patch in patches] == [0.95, 0.98, 0.5, 0.98]
    assert len(list(cache.glob("*.pointer"))) == 3  # clean processes share theirs


def test_a_patch_after_first_use_is_seen_too(cache, monkeypatch):
    capped = Program(season.cap)
    assert capped(100.0) == 0.98
    monkeypatch.setattr(season, "CAP_CEILING", 0.95)
    assert capped(100.0) == 0.95


def test_work_in_hand_is_not_part_of_any_key():
    """Or a job would trace its programs anew each time, and only be slower for it."""
    package, programs, keeping_state = Path(sbt_jax.__file__).parent, [Program], set()
    for path in package.rglob("*.py"):
        name, text = (
            ".".join(path.relative_to(package.parent).with_suffix("").parts),
            path.read_text(),
        )
        if re.search(r"^\w+(: .*)? = (\[\]|\{\}|set\(\))", text, re.M):
            keeping_state.add(name)
        if "Program(" in text:
            found = vars(import_module(name)).values()
            programs += [own.function for own in found if isinstance(own, Program)]
    idle = LiveCode(programs)
    assert keeping_state and not keeping_state & idle.modules
    with progress("Working"), workplace(job := "a test's"):
        assert LiveCode(programs).digest == idle.digest
    end_job(job)


def test_jaxs_own_settings_are_part_of_the_key(cache):
    def broadcast(x):
        return jnp.ones((2, 2)) + x

    with jax.numpy_rank_promotion("allow"):
        assert Program(broadcast)(np.ones(2)).sum() == 8
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        Program(broadcast)(np.ones(2))


def test_so_is_the_backends_version():
    def device(version):
        return SimpleNamespace(
            client=SimpleNamespace(platform_version=version), device_kind="gpu", id=0
        )

    assert len({program_cache._name("key", device(v), "") for v in ("cuda 12", "cuda 13")}) == 2


@pytest.mark.parametrize(
    "fault", ["another's", "open file", "open folder", "unreadable", "swapped"]
)
def test_a_cache_that_is_not_sound_and_ones_own_is_never_loaded(cache, monkeypatch, fault):
    assert [Program(f)(1.0, 5.0) for f in (first, second)] == [2, 6]
    one, other = cache.glob("*.program")
    if fault == "another's":
        owner = cache.stat().st_uid
        monkeypatch.setattr(os, "getuid", lambda: owner + 1)
    elif fault == "swapped":
        contents = one.read_bytes(), other.read_bytes()
        other.write_bytes(contents[0]), one.write_bytes(contents[1])
    elif fault == "unreadable":

        def denied(*_, **__):
            raise PermissionError

        for method in ("open", "stat", "touch", "is_file"):
            monkeypatch.setattr(type(cache), method, denied)
    else:
        for path in [one, other] if fault == "open file" else [cache]:
            path.chmod(0o777)
    loaded = []
    monkeypatch.setattr(program_cache.pickle, "loads", loaded.append)
    results = [Program(f)(1.0, 5.0) for f in (first, second)]
    monkeypatch.undo()
    assert results == [2, 6] and not loaded


def test_importing_and_running_change_nothing_of_other_libraries(tmp_path):
    script = (
        "import sys, jax; before = dict(jax.config.values); from sbt_jax import cli, project;"
        "cli.run(['studies']); assert before.items() <= jax.config.values.items();"
        "assert None not in sys.modules.values()"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
