"""Rules about the source that the linters cannot check."""

import ast
import json
import subprocess
import sys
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


def imported_by(layer):
    paths = (ROOT / "sbt_jax" / layer).rglob("*.py")
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    names += [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
    return {name.removeprefix("sbt_jax.").split(".")[0] for name in names}


def test_data_flow_one_way():
    layers = ["data", "model", "conditioning", "projection", "report", "cli"]
    for i, layer in enumerate(layers):
        assert not imported_by(layer) & set(layers[i + 1 :]), layer
    assert not imported_by("model") & {"data", "settings", "runs", "errors"}
    assert not (imported_by("data") | imported_by("report")) & {"jax", "model", "conditioning"}
