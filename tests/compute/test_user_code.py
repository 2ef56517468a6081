"""A user's code is run afresh by each job, and only if this user has named it."""

import operator
import pickle

import jax
import numpy as np
import pytest
from conftest import SHORT_CHAINS
from quick_compiling import own_programs

import sbt_jax
from sbt_jax.compute.programs import Program
from sbt_jax.compute.user_code import UserFile, UserFunction
from sbt_jax.projection.loop import chunks

READS_A_FILE = """
import numpy as np
def procedure(data, tac, parameters):
    return tac * np.loadtxt("gain.txt")
"""
LEAVES_A_MARK = """
open("ran", "w").close()
def procedure(data, tac, parameters):
    return tac
"""
MINE = {"procedure.name": "mine.py"}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


@own_programs
def test_each_job_sees_what_a_procedure_reads_and_none_resumes_on_other_values(
    small_fit, tmp_path, monkeypatch
):
    (tmp_path / "mine.py").write_text(READS_A_FILE)
    for gain in (1.0, 0.5):
        (tmp_path / "gain.txt").write_text(str(gain))
        run = sbt_jax.project(small_fit, f"p{gain}", MINE, replicates=4)
        assert run.summary["tac"]["2033"]["estimate"] == 12_000 * gain**3

    run_one = chunks._run

    def interrupted(job, first):
        if first:
            raise KeyboardInterrupt
        return run_one(job, first)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setenv("SBT_JAX_THREADS", "1")
        patch.setattr(chunks, "_run", interrupted)
        sbt_jax.project(small_fit, "p", MINE, replicates=50)
    (tmp_path / "gain.txt").write_text("1")
    with pytest.raises(sbt_jax.InputError, match="other inputs or settings"):
        sbt_jax.project(small_fit, "p", MINE, replicates=50)


def function_of(source):
    return UserFunction(
        UserFile("mine.py", source), "f", operator.call, np.ones(4000), np.ones(4000)
    )


@pytest.mark.parametrize(
    "source",
    [
        "def f(a, b): return a * np.load('read.npy')",
        "READ = np.load('read.npy')\ndef f(a, b): return jax.jit(lambda x: x * READ)(a)",
        "def f(a, b): return a + 1 if np.load('read.npy')[2000] == 1 else b + 1",
        "def f(a, b):\n read = np.load('read.npy')\n return jax.pure_callback(lambda: read, a)",
    ],
)
def test_a_program_never_outlives_the_values_that_went_into_it(source):
    results = []
    for value in (1.0, 3.0):
        np.save("read.npy", np.where(np.arange(4000) == 2000, value, 1.0))
        held = jax.tree_util.Partial(function_of("import jax, numpy as np\n" + source))
        results.append(CALL(held, np.ones(4000), np.zeros(4000))[2000])
    assert results[0] != results[1]


CALL = Program(lambda function, a, b: function(a, b))


def test_a_worker_traces_the_file_again_and_must_find_the_same(tmp_path, x64):
    source = "import jax.numpy as jnp, numpy as np\nONE = float(jnp.exp(0.0))\n"
    (tmp_path / "gain.txt").write_text("2")
    sent = pickle.dumps(function_of(source + "f = lambda a, b: ONE * a * np.loadtxt('gain.txt')"))
    assert jax.jit(lambda a: pickle.loads(sent)(a, a))(np.ones(4000))[0] == 2
    (tmp_path / "gain.txt").write_text("3")
    with pytest.raises(sbt_jax.InputError, match="something else on a worker"):
        pickle.loads(sent)(np.ones(4000), np.ones(4000))


@pytest.fixture
def theirs(small_data, small_config, tmp_path):
    """A colleague's fit, whose settings name a file in its own folder."""
    run = sbt_jax.fit(small_data, "theirs", [small_config, {"procedure.name": "procedure.py"}])
    (run.path / "procedure.py").write_text(LEAVES_A_MARK)
    return run


def test_code_that_came_with_a_run_is_not_run_unasked(command, theirs, tmp_path):
    for job in ("project", "compare", "tune"):
        refused = command(job, "theirs", "--out", "p")
        assert (
            refused.status == 2 and "procedure.py" in refused.err and "--trust-code" in refused.err
        )
    assert (
        command("project", "theirs", "--out", "c", "--catch", 9000, "--replicates", 5).status == 0
    )
    passed_on = sbt_jax.sample(theirs, "s", [SHORT_CHAINS, {"sample.draws": 8}])
    with pytest.raises(sbt_jax.InputError, match="trust_code=True"):
        sbt_jax.project(passed_on, "p")
    assert not (tmp_path / "ran").exists()


@own_programs
def test_the_flag_is_needed_once_and_again_if_their_code_changes(command, theirs, tmp_path):
    again = "project", "theirs", "--out", "p", "--replicates", 4, "--overwrite"
    assert [command(*again, "--trust-code").status, command(*again).status] == [0, 0]
    (theirs.path / "procedure.py").write_text(LEAVES_A_MARK + "# changed")
    assert command(*again).status == 2
    assert command(*again, "--set", "procedure.name=theirs/procedure.py").status == 0


@own_programs
def test_ones_own_file_stays_trusted_when_edited_but_not_by_another_user(
    small_data, small_config, tmp_path, monkeypatch
):
    (tmp_path / "mine.py").write_text("def procedure(data, tac, parameters): ...")
    (tmp_path / "mine.toml").write_text('procedure.name = "mine.py"')
    fit = sbt_jax.fit(small_data, tmp_path / "fit", [small_config, "mine.toml"])
    (tmp_path / "mine.py").write_text(LEAVES_A_MARK)
    monkeypatch.chdir(fit.path)
    assert sbt_jax.project(fit, tmp_path / "p", replicates=4).converged
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "another"))
    with pytest.raises(sbt_jax.InputError, match=r"mine\.py.*--trust-code"):
        sbt_jax.project(fit, tmp_path / "q", replicates=4)
