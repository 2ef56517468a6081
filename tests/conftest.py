"""Fixtures that the tests share. Most tests use the small simulated stock."""

import gc
import json
import os
import shutil
import signal
from dataclasses import dataclass
from pathlib import Path

import jax
import pytest
from filelock import FileLock
from quick_compiling import compiling_quickly

import sbt_jax
from sbt_jax import cli
from sbt_jax.conditioning.setup.parameter_file import at_parameters, read_parameters
from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.data.folder import read_tables

ROOT = Path(__file__).parent.parent
SMALL_GRID = {"grid": {"axes": {"h": [0.6, 0.72, 0.8], "m10": [0.07, 0.085]}, "draws": 200}}
SHORT_CHAINS = {"sample": {"chains": 2, "warmup": 100, "draws": 200}}

# Most of the tests' time is tracing and compiling. JAX's settings are part of a program's key, so
# they go in the environment: then commands, notebooks and Dask workers need not trace it again.
jax.config.update("jax_numpy_rank_promotion", "raise")
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
# These are for eager calls and plain `jax.jit`, since a `Program` sets its own level. They are part
# of the key too, which keeps the tests' programs from the user's own runs.
XLA_FLAGS = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows
    XLA_FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
os.environ["XLA_FLAGS"] = " ".join(dict.fromkeys(" ".join(XLA_FLAGS).split()))
gc.set_threshold(200_000)
# For xdist's workers, which fill the cores already: BLAS's threads would only wait for each other.
os.environ["OPENBLAS_NUM_THREADS"] = "1"


def pytest_collection_modifyitems(items):
    """The manual's long tests go first, so that no worker is left with them at the end."""
    items.sort(key=lambda item: item.path.parent != ROOT / "tests")


@pytest.fixture
def programs_compile_quickly(small_fit):
    """The small stock's gradient is compiled first, and in full, as so many tests run it."""
    with compiling_quickly():
        yield


@pytest.fixture
def interruptible():
    """Children inherit an ignored SIGINT, as from a background shell, but not a handler."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def x64():
    """For tests that call pure JAX functions. Everything else must cope with 32-bit JAX."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def once(tmp_path_factory):
    """`once(name, make)` is a path that `make(path)` has written, once for all xdist workers."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if os.environ.get("PYTEST_XDIST_WORKER") else base

    def made(name, make):
        with FileLock(base / f"{name}.making"):
            if not (base / name).exists():
                make(base / name)
        return base / name

    return made


@pytest.fixture(scope="session", autouse=True)
def own_record_of_trust(once):
    """Keeps the tests out of the user's own record of trusted code."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(once("state", Path.mkdir)))
        yield


@pytest.fixture(scope="session")
def shared():
    """The real inputs and reference values, which are not ours to ship."""
    folder = Path(os.environ.get("SBT_JAX_SHARED", ROOT.parent / "shared"))
    if not (folder / "reference").is_dir():
        reason = f"no CCSBT data in {folder}; SBT_JAX_SHARED names their folder"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return folder


@pytest.fixture(scope="session")
def real_data(shared):
    return shared / "data" / "ccsbt-2026"


@pytest.fixture(scope="session")
def real_with_extras(shared, once):
    def gather(folder):
        folder.mkdir()
        for path in (shared / "data").glob("*/*.csv"):
            shutil.copyfile(path, folder / path.name)

    return once("real-with-extras", gather)


@pytest.fixture(scope="session")
def real_fit(real_data, once):
    return sbt_jax.Run(once("real-fit", lambda out: sbt_jax.fit(real_data, out)))


@pytest.fixture(scope="session")
def small_data(once):
    return once("small-data", lambda out: sbt_jax.example(out, seed=0, small=True))


@pytest.fixture(scope="session")
def small_config(small_data):
    return small_data / "settings.toml"


@pytest.fixture(scope="session")
def small_problem(small_data, small_config):
    """`small_problem(changes)` is the small stock's problem under these settings."""

    def build(changes=None):
        settings = sbt_jax.load_settings([small_config, changes or {}])
        return Problem.build(read_tables(small_data, settings), settings)

    return build


@pytest.fixture(scope="session")
def small_truth(small_data, small_problem):
    """The small stock's problem, and its true vector."""
    values = read_parameters(small_data / "true_parameters.json")
    return at_parameters(small_problem(), values, "truth")


@pytest.fixture(scope="session")
def small_fit(small_data, small_config, once):
    return sbt_jax.Run(once("small-fit", lambda out: sbt_jax.fit(small_data, out, small_config)))


@pytest.fixture(scope="session")
def small_grid(small_data, small_config, once):
    config = [small_config, SMALL_GRID]
    return sbt_jax.Run(once("small-grid", lambda out: sbt_jax.grid(small_data, out, config)))


@pytest.fixture(scope="session")
def small_posterior(small_fit, once):
    return sbt_jax.Run(once("small-sample", lambda o: sbt_jax.sample(small_fit, o, SHORT_CHAINS)))


@pytest.fixture(scope="session")
def wrong_fit(small_data, small_config, once):
    """Its CPUE is taken to be far more precise than it is."""
    config = [small_config, {"parameters.cpue_sigma": 0.08}]
    return sbt_jax.Run(once("wrong-fit", lambda out: sbt_jax.fit(small_data, out, config)))


@pytest.fixture(scope="session")
def wrong_posterior(wrong_fit, once):
    return sbt_jax.Run(once("wrong-sample", lambda o: sbt_jax.sample(wrong_fit, o, SHORT_CHAINS)))


@pytest.fixture(scope="session")
def long_grid_posterior(small_grid, once):
    return sbt_jax.Run(once("grid-sample", lambda o: sbt_jax.sample(small_grid, o, SHORT_CHAINS)))


@pytest.fixture
def cluster(monkeypatch):
    """A real Dask scheduler on loopback, with two worker processes."""
    from distributed import LocalCluster

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")  # unlike ours, and no result may show it
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as started:
        yield started


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def command(capsys):
    """Runs the sbt-jax command line in this process."""

    def run(*arguments):
        capsys.readouterr()
        status = cli.run([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run
