"""Rules about the source that the linters cannot check."""

import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

from conftest import ROOT


def test_the_only_undefined_names_are_array_axes():
    command = "ruff", "check", "--isolated", "--select=F821", "--output-format=json", "sbt_jax"
    found = subprocess.run([sys.executable, "-m", *command], cwd=ROOT, capture_output=True)
    undefined = []
    for fault in json.loads(found.stdout):
        row, column = fault["location"]["row"], fault["location"]["column"]
        before = Path(fault["filename"]).read_text("utf-8").splitlines()[row - 1][: column - 1]
        if before.count('"') % 2 == 0 or 'f"' in before:
            undefined.append((fault["filename"], row, fault["message"]))
    assert undefined == []


def test_imports_keep_to_the_layers():
    linted = subprocess.run(
        [Path(sys.executable).with_name("lint-imports"), "--no-cache"],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert linted.returncode == 0, linted.stdout


def test_no_folder_but_the_jobs_is_crowded():
    files = [path for path in (ROOT / "sbt_jax").rglob("*.py") if path.stem != "__init__"]
    counts = Counter(path.parent for path in files)
    assert [path for path, count in counts.items() if count > 13 and path.name != "jobs"] == []
