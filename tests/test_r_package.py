"""`R CMD check` of the package in r/, whose tests take the small stock's runs from ours."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import ROOT

import sbt_jax

NEEDED = "codetools jsonlite ncdf4 processx loo posterior testthat"


def test_r_cmd_check_is_clean(small_data, small_fit, small_posterior, tmp_path):
    has_all = ["Rscript", "-e", "invisible(find.package(commandArgs(TRUE)[1]))"]
    if not shutil.which("R") or any(
        subprocess.run([*has_all, name], capture_output=True).returncode for name in NEEDED.split()
    ):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs R with {NEEDED}")
    environment = os.environ | {
        "SBT_JAX_COMMAND": str(Path(sys.executable).with_name("sbt-jax")),
        "SBT_JAX_SMALL_DATA": str(small_data),
        "SBT_JAX_SMALL_FIT": str(small_fit.path),
        "SBT_JAX_SMALL_POSTERIOR": str(small_posterior.path),
        "R_PROFILE_USER": str(tmp_path / "profile"),
        "LC_ALL": "C.UTF-8",
    }
    # The check would look for cycles among the dependencies in an online repository's index.
    (tmp_path / "src" / "contrib").mkdir(parents=True)
    (tmp_path / "src" / "contrib" / "PACKAGES").touch()
    (tmp_path / "profile").write_text(f'options(repos = c(CRAN = "{tmp_path.as_uri()}"))\n')
    for step in (
        ["build", ROOT / "r"],
        ["check", "--no-manual", f"sbtjax_{sbt_jax.__version__}.tar.gz"],
    ):
        done = subprocess.run(
            ["R", "CMD", *step], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
    assert "Status: OK" in done.stdout, done.stdout
    assert "| SKIP 0 |" in (tmp_path / "sbtjax.Rcheck" / "tests" / "testthat.Rout").read_text()
