"""The options that commands share, and how they end."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from sbt_jax.formatting import number

NOT_CONVERGED = 3

Data = Annotated[Path, typer.Argument(metavar="DATA", help="A folder of inputs.")]
RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A folder that a command wrote.")]
Out = Annotated[Path, typer.Option("--out", metavar="RUN", help="The run folder to write.")]
ConfigFiles = Annotated[
    list[str] | None,
    typer.Option("--config", metavar="FILE", help="A TOML file, or a study's name. Repeatable."),
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="One setting, with a TOML value. Repeatable."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
TrustCode = Annotated[
    bool, typer.Option("--trust-code", help="Run Python files that came with RUN.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the run that is in --out.")]


def layers(files: list[str] | None, assignments: list[str] | None) -> list[Any]:
    """The `config` argument that --config and --set stand for."""
    from sbt_jax.settings.load import parse_assignments

    return [*(files or []), parse_assignments(assignments or [])]


def conclude(result: Mapping[str, Any], as_json: bool, show: Callable[[Any], None]) -> None:
    """Prints the result, and ends with status 3 if it says that it has not converged."""
    if as_json:
        from sbt_jax.runs import files

        print(files.as_json(dict(result)))
    else:
        show(result)
    if not result.get("converged", True):
        raise typer.Exit(NOT_CONVERGED)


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
