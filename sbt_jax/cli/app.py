"""The Typer application that the commands register on."""

from typing import Annotated

import typer

import sbt_jax

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"terminal_width": 110},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"sbt-jax {sbt_jax.__version__}")
        raise typer.Exit


@app.callback()
def _sbt_jax(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Condition the southern bluefin tuna operating model, and test management procedures.

    Exit status: 0 done, 2 bad input or settings, 3 finished and saved but not converged.
    """
