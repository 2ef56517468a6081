"""The catalogue's figures for some runs, drawn as SVG and sorted into the page's places."""

import base64
import io
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import matplotlib

from sbt_jax.progress import tracked
from sbt_jax.report.catalogue import ENTRIES, SUMMARY, Entry, holder
from sbt_jax.runs.run import Run

Item = dict[str, Any]
_OF_ONE_STOCK = ("stock.nc", "catches.csv")
_MOST_OPENING = 3
# Text stays text, which is quicker to write, and can be edited for a paper.
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "sbt-jax"}


@dataclass(frozen=True)
class _Drawing:
    entry: Entry
    runs: tuple[Run, ...]
    variant: str = ""
    run_name: str = ""


def drawn_figures(named: dict[str, Run]) -> tuple[list[Item], dict[str, list[Item]]]:
    """Those that open the page, and the others by section. An item has a pane for each drawing."""
    drawings = [drawing for entry in ENTRIES for drawing in _drawings(entry, named)]
    panes: dict[Entry, list[dict[str, str]]] = defaultdict(list)
    for drawing in tracked(drawings, "Figures", len(drawings)):
        label = ", ".join(filter(None, [drawing.variant, drawing.run_name]))
        pane = {"label": label, "caption": _caption(drawing), "image": _image(drawing)}
        panes[drawing.entry].append(pane)
    items = {
        entry: {"title": entry.title, "panes": own, "small": entry.section == SUMMARY}
        for entry, own in panes.items()
    }
    small = [entry for entry in items if entry.section == SUMMARY]
    ahead = [entry for entry in small if entry.needs == "fans.csv"]
    # A figure of one kind of run says more than one that many kinds have.
    wide = sorted((e for e in items if e.opens), key=lambda e: e.needs == "comparison.csv")
    opening = [*(ahead or small), *wide][:_MOST_OPENING]
    sections: dict[str, list[Item]] = defaultdict(list)
    for entry in sorted(items, key=lambda entry: entry not in small):
        if entry not in opening:
            sections["The stock" if entry in small else entry.section].append(items[entry])
    return [items[entry] for entry in opening], sections


def _is_of_one_stock(entry: Entry) -> bool:
    of_fits = entry.section in ("Fits to the data", "Diagnostics")
    return (of_fits and entry.needs != "predictive.csv") or entry.needs in _OF_ONE_STOCK


def _drawings(entry: Entry, named: dict[str, Run]) -> Iterator[_Drawing]:
    alike: dict[Any, dict[str, Run]] = defaultdict(dict)
    for name, run in named.items():
        if (found := holder(run, entry.needs)) is not None:
            # A posterior has copies of its fit's or grid's files, which are drawn once.
            is_copied = _is_of_one_stock(entry) or entry.section == "The grid"
            same = (found.path / entry.needs).read_bytes() if is_copied else name
            alike[same, run.converged][name] = run
    firsts = {", ".join(own): next(iter(own.values())) for own in alike.values()}
    if entry.compares and firsts:
        yield _Drawing(entry, tuple(firsts.values()))
        return
    for names, run in firsts.items():
        if entry.applies and not entry.applies(run):
            continue
        for variant in entry.variants(run) if entry.variants else [""]:
            yield _Drawing(entry, (run,), variant, names * (len(firsts) > 1))


def _caption(drawing: _Drawing) -> str:
    caption, runs = drawing.entry.caption, drawing.runs
    if _is_of_one_stock(drawing.entry):
        if any(run.kind == "grid" or run.summary.get("from_grid") for run in runs):
            caption += " For a grid, the stock shown is its heaviest cell."
        elif any(run.kind == "sample" for run in runs):
            caption += " For a posterior, the stock shown is the fit that it started from."
    return caption + " A RUN HERE HAS NOT CONVERGED." * any(not run.converged for run in runs)


def _image(drawing: _Drawing) -> str:
    figure = drawing.entry.draw(*drawing.runs, *filter(None, [drawing.variant]))
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
        figure.set_layout_engine(None)  # or saving would draw it twice
    image = io.BytesIO()
    with matplotlib.rc_context(_SVG):
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
