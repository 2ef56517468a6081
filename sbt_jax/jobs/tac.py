"""`tac`: a procedure's advice from a folder of real data."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sbt_jax.compute.tracing import float64
from sbt_jax.data.folder import Data, Folder, read_tables
from sbt_jax.errors import InputError
from sbt_jax.projection.procedures.cape_town.advice import advice_outputs
from sbt_jax.projection.procedures.own_advice import own_advice
from sbt_jax.runs.kept_procedure import copies_of, naming_copies
from sbt_jax.runs.trust import user_settings
from sbt_jax.runs.writer import new_run
from sbt_jax.settings import Config
from sbt_jax.settings.management import CAPE_TOWN, SCRIPTS


@dataclass(frozen=True)
class TacAdvice:
    """`summary` has the advice and each term. Cape Town's `tables` have its adult model too."""

    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]

    @property
    def converged(self) -> bool:
        return self.summary["converged"]


@float64
def tac(
    data: Data,
    year: int,
    current_tac: float,
    out: Folder | None = None,
    config: Config = None,
    *,
    overwrite: bool = False,
) -> TacAdvice:
    """The TAC that a procedure advises in `year`, saved as a run if `out` is given.

    That is the Cape Town Procedure, unless the setting `procedure.name` is a Python or R file.
    """
    settings = user_settings(config)
    if not (math.isfinite(current_tac) and current_tac > 0):
        raise InputError(f"--current-tac must be a number of tonnes above 0, not {current_tac}.")
    if settings.procedure.command:
        raise InputError(
            "Setting procedure.command: a program carries the real data itself, so run it directly "
            "for its advice. `tac` runs the Cape Town Procedure, or a Python or R file."
        )
    is_own = settings.procedure.name.endswith(SCRIPTS)
    if not is_own and (settings.procedure.name != CAPE_TOWN or settings.procedure.parameters):
        raise InputError(
            "Setting procedure: `tac` runs the Cape Town Procedure, whose settings are in the "
            "tables cape_town and adult_model, or else a Python or R file."
        )
    tables = read_tables(data, settings, required=("mean_length", "sd_length"))
    if is_own:
        outputs, procedure = own_advice(tables, settings, year, current_tac)
        outputs.files, settings = copies_of(procedure), naming_copies(settings, procedure)
    else:
        outputs = advice_outputs(tables, settings, year, current_tac)
    if out is None:
        return TacAdvice(outputs.summary, outputs.tables)
    with new_run(out, "tac", tables, settings, overwrite=overwrite) as writer:
        return TacAdvice(writer.finish(outputs).summary, outputs.tables)
