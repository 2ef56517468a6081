"""What every terminal summary is made of."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sbt_jax.formatting import number

if TYPE_CHECKING:
    from sbt_jax.runs.run import Run


def print_sources(sources: Mapping[str, list[str]]) -> None:
    for key, names in sources.items():
        if names:
            print(f"Data {key}: {', '.join(names)}")


def print_table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """The first column to the left, and the others, numbers as a rule, to the right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for i, heading in enumerate(headings):
        table.add_column(heading, justify="right" if i else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(number, row))
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    console.print()
    console.print(table)


def verdict(run: "Run") -> str:
    return "Converged" if run.converged else "NOT CONVERGED"


def print_if_unconverged(summary: Mapping[str, Any]) -> None:
    if not summary["converged"]:
        print("NOT CONVERGED: do not use these results. The warnings say why.")


def print_ending(run: "Run") -> None:
    """The last lines of any run's summary: its data, whether it can be used, and where it is."""
    print()
    print_sources(run.summary["sources"])
    print_if_unconverged(run.summary)
    print(f"The run is in {run.path}")
