"""One self-contained HTML page for any run, or for several side by side."""

import base64
import io
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from sbt_jax.data.folder import Folder
from sbt_jax.data.label import read_label
from sbt_jax.errors import InputError
from sbt_jax.formatting import interval_label
from sbt_jax.report import tables
from sbt_jax.report.catalogue import ENTRIES, Entry, diagnostics_of, holder, run_names
from sbt_jax.runs.run import Run, open_run
from sbt_jax.safe_files import write_atomically

_SECTIONS = (
    "The TAC advice", "The stock", "Projections", "The grid", "The sampler", "Fits to the data",
    "Diagnostics",
)  # fmt: skip
_OF_ONE_STOCK = ("stock.nc", "status.csv", "catches.csv")


def write_report(*runs: Run | Folder, note: str = "", out: Folder | None = None) -> Path:
    """Writes the file `out`, or report.html in the first run's folder. `note` heads the page."""
    if not runs:
        raise InputError("A report needs at least one run.")
    if out is not None and Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {out}: a report is one file, whose name must end in .html.")
    opened = [open_run(run) for run in runs]
    names = run_names(opened)
    sections: dict[str, list[dict[str, Any]]] = defaultdict(list)
    for entry in ENTRIES:
        sections[entry.section] += _figures(entry, opened, names)
    for run, name in zip(opened, names, strict=True):
        for table in tables.tables_of(run):
            title = _titled(table.title, name if len(opened) > 1 else "")
            sections[table.section].append(
                {"title": title, "caption": table.caption, "table": table}
            )
    environment = Environment(
        loader=PackageLoader("sbt_jax.report", "."), autoescape=True, undefined=StrictUndefined
    )
    html = environment.get_template("page.html").render(
        note=note,
        runs=[_heading(run, name) for run, name in zip(opened, names, strict=True)],
        sections={name: sections[name] for name in _SECTIONS if sections[name]},
    )
    path = opened[0].path / "report.html" if out is None else Path(out)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, html.encode())
    return path


def _heading(run: Run, name: str) -> dict[str, Any]:
    diagnostics = diagnostics_of(run)
    later = [] if diagnostics is None else diagnostics.summary["warnings"]
    return {
        "name": name,
        "converged": run.converged,
        "label": read_label(run.path / "inputs"),
        "description": tables.description(run),
        "status": tables.status(run),
        "level": interval_label(run.summary),
        "sources": run.summary["sources"],
        "warnings": [*run.summary["warnings"], *(f"Diagnostics: {text}" for text in later)],
        "version": run.json("run.json")["versions"]["sbt-jax"],
    }


def _titled(*parts: str) -> str:
    return ": ".join(part for part in parts if part)


def _figures(entry: Entry, runs: list[Run], names: list[str]) -> Iterator[dict[str, Any]]:
    having = [
        (run, name) for run, name in zip(runs, names, strict=True) if holder(run, entry.needs)
    ]
    if entry.compares and having:
        chosen = [run for run, _ in having]
        yield _item(entry.title, _caption(entry, chosen), entry.draw(*chosen))
        return
    for run, name in having:
        for variant in entry.variants(run) if entry.variants else [""]:
            title = _titled(entry.title, variant, name if len(runs) > 1 else "")
            yield _item(title, _caption(entry, [run]), entry.draw(run, *filter(None, [variant])))


def _caption(entry: Entry, runs: list[Run]) -> str:
    caption = entry.caption
    of_fits = (
        entry.section in ("Fits to the data", "Diagnostics") and entry.needs != "predictive.csv"
    )
    if of_fits or entry.needs in _OF_ONE_STOCK:
        if any(run.kind == "grid" or run.summary.get("from_grid") for run in runs):
            caption += " For a grid, the stock shown is its heaviest cell."
        elif any(run.kind == "sample" for run in runs):
            caption += " For a posterior, the stock shown is the fit that it started from."
    return caption + " A RUN HERE HAS NOT CONVERGED." * any(not run.converged for run in runs)


def _item(title: str, caption: str, figure: Figure) -> dict[str, Any]:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    encoded = base64.b64encode(image.getvalue()).decode()
    return {"title": title, "caption": caption, "image": f"data:image/png;base64,{encoded}"}
