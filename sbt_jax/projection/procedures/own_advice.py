"""The advice of a user's own procedure on real data."""

import math
from typing import Any

import jax
import numpy as np
import pandas as pd

from sbt_jax.compute.processes import lone_workplace
from sbt_jax.compute.programs import Program
from sbt_jax.compute.user_code import UserFile
from sbt_jax.data.tables import Tables
from sbt_jax.data.tonnages import tonnage_warnings
from sbt_jax.errors import InputError, log, warn
from sbt_jax.outputs import Outputs, plain
from sbt_jax.projection.monitoring.observations import Observations, observed
from sbt_jax.projection.procedures.base import Advice
from sbt_jax.projection.procedures.cape_town.advice import frame_at, sources_of
from sbt_jax.projection.procedures.outside.base import Decision
from sbt_jax.projection.procedures.outside.failure import OUTPUT, shown_output
from sbt_jax.projection.procedures.outside.script import ScriptProcedure, is_script, load_script
from sbt_jax.projection.procedures.user import UserProcedure, load_traced
from sbt_jax.settings import Settings, management

OwnProcedure = UserProcedure | ScriptProcedure


def load_own(options: management.Procedure, data: Observations) -> OwnProcedure:
    """The procedure in the file that the settings name, in whichever form it is."""
    file = UserFile.read(options.name, "procedure.name")
    return load_script(file, options) if is_script(file) else load_traced(file, options, data)


def _advise(procedure: UserProcedure, data: Observations, tac: float) -> Advice:
    return procedure.advise(data, tac, procedure.first_memory())


_advice_program = Program(_advise)


def _answer(
    procedure: OwnProcedure, data: Observations, tac: float, seed: int
) -> tuple[dict[str, float], bool]:
    """Its TAC and terms, and whether it keeps a state."""
    if isinstance(procedure, UserProcedure):
        advice = _advice_program(procedure, data, tac)
        values = advice.terms | {"tac": advice.tac}
        return {name: float(value) for name, value in values.items()}, bool(procedure.state)
    decision = Decision(0, jax.tree.map(lambda each: each[None], data), np.array([tac]))
    with lone_workplace() as place:
        (answer,) = procedure.answering(place, seed, np.zeros(1, int))(decision)
        files = answer.evidence()
        if answer.failure:
            raise InputError(f"{procedure.file.path}: {answer.failure}.{shown_output(files)}")
        if printed := files[OUTPUT].decode(errors="replace").strip():
            log.info(printed)
        return answer.values, place.resident.keeps_state()


def own_advice(
    tables: Tables, settings: Settings, year: int, current_tac: float
) -> tuple[Outputs, OwnProcedure]:
    frame, schedule = frame_at(tables, settings, year), settings.schedule
    first, last = year + schedule.lag, year + schedule.lag + schedule.interval - 1
    # As in the closed loop, the axes run on past the newest data.
    cohorts = np.arange(settings.adult_model.first_year, year)
    seen = observed(frame, year, np.arange(frame.first_year, last + 1), cohorts)
    procedure = load_own(settings.procedure, seen)
    terms, keeps_state = _answer(procedure, seen, float(current_tac), settings.projection.seed)
    advised = terms.pop("tac")
    warnings = [*tables.warnings, *tonnage_warnings({"The current TAC": current_tac}, frame)]
    if not (is_valid := math.isfinite(advised) and advised >= 0):
        warnings.append(
            f"The procedure gives a TAC that is no number of tonnes ({advised:g}). There is no "
            "advice: the TAC shown is the current one."
        )
    if keeps_state:
        warnings.append(
            "The procedure keeps a state between decisions, and this one starts from STATE. If "
            "there have been real decisions before it, bring STATE up to date."
        )
    if lacking := _lacking(seen, settings):
        warnings.append(f"The procedure sees 0 for {lacking}, which the data lack.")
    warn(warnings)
    summary: dict[str, Any] = {
        "tac": advised if is_valid else float(current_tac),
        "current_tac": float(current_tac),
        "year": year,
        "tac_years": [first, last],
        "converged": is_valid,
        "procedure": {"name": settings.procedure.label, "parameters": plain(procedure.parameters)},
        "terms": dict(sorted(terms.items())),
        "relative_tro": {},
        "sources": sources_of(seen),
        "warnings": warnings,
    }
    rows = [(name, value, "the procedure's own term") for name, value in sorted(terms.items())]
    rows.append(("tac", summary["tac"], "the advice, t" if is_valid else "the current TAC, t"))
    table = pd.DataFrame(rows, columns=["term", "value", "meaning"])
    return Outputs(summary, {"tac_breakdown": table}), procedure


def _lacking(seen: Observations, settings: Settings) -> str:
    """The newest values that a decision would normally have."""
    lags = settings.schedule
    series = {
        "CPUE": (seen.cpue, seen.year - lags.cpue_lag),
        "the gene-tag estimate": (seen.gene_tag_estimate, seen.year - lags.gene_tag_lag),
    }
    return " and ".join(
        f"{label} of {newest}"
        for label, (values, newest) in series.items()
        if np.any(values) and not np.any(values[seen.years == newest])
    )
