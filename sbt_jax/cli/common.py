"""The options that commands share, and how they end."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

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
    bool, typer.Option("--trust-code", help="Run code or a program that came with RUN.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the run that is in --out.")]


def layers(files: list[str] | None, assignments: list[str] | None, **flags: Any) -> list[Any]:
    """The `config` argument that --config and --set stand for, beside the projection's `flags`."""
    from sbt_jax.errors import log
    from sbt_jax.settings.layers import gives
    from sbt_jax.settings.load import parse_assignments

    changes = parse_assignments(assignments or [])
    for name, value in flags.items():
        if value is not None and gives([changes], f"projection.{name}"):
            log.warning(f"Setting projection.{name} is overridden by --{name} {value}.")
    return [*(files or []), changes]


def conclude(result: Mapping[str, Any], as_json: bool, show: Callable[[Any], None]) -> None:
    """Prints the result, and ends with status 3 if it says that it has not converged."""
    if as_json:
        from sbt_jax.runs import files

        print(files.as_json(dict(result)))
    else:
        show(result)
    if not result.get("converged", True):
        raise typer.Exit(NOT_CONVERGED)
