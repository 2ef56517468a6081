"""The list of figures: where each goes in a report, and which runs it applies to."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec, Protocol

from matplotlib.figure import Figure

from sbt_jax.data.folder import Folder
from sbt_jax.errors import InputError
from sbt_jax.report.drawing import stamp
from sbt_jax.runs.run import Run, distinct_names, open_run

P = ParamSpec("P")
SUMMARY = "Summary"  # the section of the small figures


@dataclass(frozen=True)
class Entry:
    draw: Callable[..., Figure]
    section: str
    title: str
    needs: str  # a file of the run
    compares: bool  # whether it takes several runs
    applies: Callable[[Run], bool] | None  # where having that file is not enough
    variants: Callable[[Run], list[str]] | None  # the values of its second argument
    opens: bool  # whether it may be among the figures that a report opens with

    @property
    def caption(self) -> str:
        return " ".join((self.draw.__doc__ or "").split())


class Public(Protocol[P]):
    """A figure as users call it."""

    def __call__(self, run: Run | Folder, *rest: P.args, **options: P.kwargs) -> Figure: ...


ENTRIES: list[Entry] = []


def diagnostics_of(run: Run) -> Run | None:
    return Run(run.path / "diagnostics") if run.has("diagnostics/summary.json") else None


def holder(run: Run, file: str) -> Run | None:
    """The run, or else its diagnostics, if either has the file."""
    if run.has(file):
        return run
    diagnostics = diagnostics_of(run)
    return diagnostics if diagnostics is not None and diagnostics.has(file) else None


def figure(
    section: str,
    title: str,
    needs: str,
    *,
    compares: bool = False,
    applies: Callable[[Run], bool] | None = None,
    variants: Callable[[Run], list[str]] | None = None,
    opens: bool = False,
) -> Callable[[Callable[Concatenate[Run, P], Figure]], Public[P]]:
    """Lists a figure, whose docstring is its caption, and lets it take runs by their paths."""

    def opened(given: Run | Folder) -> Run:
        run = open_run(given)
        if (found := holder(run, needs)) is None:
            raise InputError(f"{run.path}: has no {needs}, so '{title}' does not apply to it.")
        if applies and not applies(found):
            raise InputError(f"{run.path}: has nothing for '{title}' to show.")
        return found

    def register(draw: Callable[..., Figure]) -> Any:
        @functools.wraps(draw)
        def public(run: Run | Folder, *rest: Any, **options: Any) -> Figure:
            drawn = draw(opened(run), *(map(opened, rest) if compares else rest), **options)
            if not all(open_run(given).converged for given in [run, *(rest if compares else ())]):
                stamp(drawn, "NOT CONVERGED")  # a figure may be copied without its caption
            return drawn

        ENTRIES.append(Entry(public, section, title, needs, compares, applies, variants, opens))
        return public

    return register


def run_names(runs: list[Run]) -> list[str]:
    """Names that tell the runs apart, with a mark on any unconverged."""
    marks = ["" if run.converged else " (not converged)" for run in runs]
    return [
        name + mark
        for name, mark in zip(distinct_names([run.path for run in runs]), marks, strict=True)
    ]
