"""One self-contained HTML page for any run, or for several side by side."""

import base64
import hashlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from sbt_jax.data.folder import Folder
from sbt_jax.data.label import read_label
from sbt_jax.errors import InputError
from sbt_jax.names import source_name
from sbt_jax.ranking import INHERITED, NOTE, ranked
from sbt_jax.report.catalogue import diagnostics_of, run_names
from sbt_jax.report.page import answer, headline, tables
from sbt_jax.report.page.cases import performance_of
from sbt_jax.report.page.explorer import explorer_data
from sbt_jax.report.page.figures import drawn_figures
from sbt_jax.runs.run import Run, open_run
from sbt_jax.safe_files import write_atomically

_ASSETS = Path(__file__).parent / "assets"
_EXPLORER_SCRIPTS = (
    "echarts/echarts.min.js", "charts.js", "series.js", "statistics.js", "kobe.js", "explorer.js",
)  # fmt: skip
_SECTIONS = (
    "The TAC advice", "Design and monitoring", "Projections", "The stock", "The grid",
    "The sampler", "Fits to the data", "Diagnostics",
)  # fmt: skip


def write_report(*runs: Run | Folder, note: str = "", out: Folder | None = None) -> Path:
    """Writes the file `out`, or report.html in the first run's folder. `note` heads the page."""
    if not runs:
        raise InputError("A report needs at least one run.")
    if out is not None and Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {out}: a report is one file, whose name must end in .html.")
    opened = list({run.path.resolve(): run for run in map(open_run, runs)}.values())
    named = dict(zip(run_names(opened), opened, strict=True))
    performance = performance_of(named)
    opening, sections = drawn_figures(named)
    for title, table in _titled_tables(named, performance):
        sections[table.section].append({"title": title, "table": table})
    explorer = explorer_data(named, performance)
    scripts = [_asset(name) for name in ("page.js", *(_EXPLORER_SCRIPTS if explorer else ()))]
    doubts = _doubts(named)
    environment = Environment(
        loader=FileSystemLoader(_ASSETS), autoescape=True, undefined=StrictUndefined
    )
    html = environment.get_template("page.html").render(
        note=note,
        labels=_labels(named),
        runs=[_about(run, name) for name, run in named.items()],
        sentences=answer.sentences(named, performance),
        headline=headline.tables_of(named, performance),
        opening=opening,
        warnings=[doubt for doubt in doubts if doubt["level"] != NOTE],
        notes=[doubt for doubt in doubts if doubt["level"] == NOTE],
        explorer=explorer,
        sections={name: sections[name] for name in (*_SECTIONS, *sections) if sections.get(name)},
        scripts={_digest(script): script for script in scripts},
    )
    path = opened[0].path / "report.html" if out is None else Path(out)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, html.encode())
    return path


def _titled_tables(
    named: dict[str, Run], performance: pd.DataFrame
) -> Iterator[tuple[str, tables.Table]]:
    """Equal tables are shown once. Those that differ under one title are named by their runs."""
    found = [
        (name, table)
        for name, run in named.items()
        for table in tables.tables_of(run, performance[performance["run"] == name])
    ]
    for i, (_, table) in enumerate(found):
        if all(table != earlier for _, earlier in found[:i]):
            names = ", ".join(name for name, other in found if other == table)
            has_rivals = any(other.title == table.title and other != table for _, other in found)
            yield table.title + f" ({names})" * has_rivals, table


def _asset(name: str) -> str:
    return (_ASSETS / name).read_text(encoding="utf-8")


def _digest(script: str) -> str:
    """By which the page's policy lets this script run, and no other."""
    return base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def _labels(named: dict[str, Run]) -> dict[str, list[str]]:
    """Each label of the inputs, with the runs that have it, unless all do."""
    labelled = defaultdict(list)
    for name, run in named.items():
        if label := read_label(run.path / "inputs"):
            labelled[label].append(name)
    return {label: names * (len(names) < len(named)) for label, names in labelled.items()}


def _about(run: Run, name: str) -> dict[str, Any]:
    return {
        "name": name,
        "converged": run.converged,
        "description": tables.description(run),
        "sources": {key: [*map(source_name, own)] for key, own in run.summary["sources"].items()},
        "version": run.json("run.json")["versions"]["sbt-jax"],
    }


def _doubts(named: dict[str, Run]) -> list[dict[str, Any]]:
    """Every run's warnings, each said once, with the runs that it is about."""
    own = {text for run in named.values() for text in run.summary["warnings"]}
    about = defaultdict(list)
    for name, run in named.items():
        diagnostics = diagnostics_of(run)
        later = [] if diagnostics is None else diagnostics.summary["warnings"]
        for text in [*run.summary["warnings"], *(f"Diagnostics: {text}" for text in later)]:
            original = text.removeprefix(INHERITED)
            about[original if original in own else text].append(name)
    doubts = []
    for one in ranked(about):
        names = list(dict.fromkeys(name for text in one.merged for name in about[text]))
        doubts.append(vars(one) | {"runs": names * (len(names) < len(named))})
    return doubts
