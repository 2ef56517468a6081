"""The Cape Town Procedure's advice from real data, term by term."""

from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from sbt_jax import limits
from sbt_jax.compute.programs import Program
from sbt_jax.data.frame import Frame
from sbt_jax.data.tables import Tables
from sbt_jax.data.tonnages import tonnage_warnings
from sbt_jax.errors import InputError, warn
from sbt_jax.model.arrays import Scalar
from sbt_jax.outputs import Outputs
from sbt_jax.projection.future.units import rule_unit_warnings
from sbt_jax.projection.loop.unused_settings import adult_rules
from sbt_jax.projection.monitoring.observations import (
    Observations,
    by_age_at_birth,
    check_kin_axes,
    gene_tag_table,
    observed,
    pop_table,
)
from sbt_jax.projection.procedures.base import Outcome, decide
from sbt_jax.projection.procedures.cape_town import advice_tables, other_starts
from sbt_jax.projection.procedures.cape_town.adult_fit import GRADIENT_TOLERANCE, cold_start
from sbt_jax.projection.procedures.cape_town.adult_model import KinTotals, Theta, objective
from sbt_jax.projection.procedures.cape_town.procedure import CapeTown, build_cape_town
from sbt_jax.settings import Settings
from sbt_jax.settings.layers import defaults, differences, keys_within, no_effect_warnings

_SOURCES = {"cpue": "cpue", "gene_tagging": "gene_tag_matches", "pop": "pop_comparisons",
            "hsp": "hsp_comparisons"}  # fmt: skip
_REPORTED = ("eta", "tro_slope", "cpue_mean", "age2_mean", "delta_gt", "delta_cpue", "delta_ck",
             "multiplier", "unlimited_tac")  # fmt: skip
_OF_CONDITIONING = (
    "weights.cpue", "weights.gene_tagging", "weights.pop", "weights.hsp", "parameters.psi",
    "parameters.hsp_q", "parameters.gt_q", "cpue.drop_years", "cpue.drop_last", "gene_tagging",
    "close_kin.pop_overdispersion", "close_kin.adult_age_prior", "close_kin.hsp_mid_year",
    "close_kin.hsp_overdispersion",
)  # fmt: skip
_WITHOUT_ADULTS = ("cpue_mean", "age2_mean", "delta_gt")


def _advise(
    procedure: CapeTown,
    data: Observations,
    current_tac: Scalar,
    offsets: Float[Array, "start parameter"],
) -> dict[str, Any]:
    """The first of `offsets` from the usual start is 0, and gives the advice."""
    model, kin = procedure.model, KinTotals.of(procedure.model, data)
    starts = cold_start(jax.tree.map(itemgetter(0), procedure.guides), kin)[None, :] + offsets
    each = jax.vmap(partial(decide, procedure, data, current_tac))(starts)
    advice = jax.tree.map(itemgetter(0), each)

    def watched(theta: Theta) -> tuple[Array, dict[str, Array]]:
        tro, half_sibling = model.kin(theta)
        logs = {"tro": jnp.log(tro), "z": jnp.log(model.drivers(theta)[2]), "hsp": half_sibling}
        return jax.grad(objective, 2)(model, kin, theta), logs

    (_, values), linear = jax.linearize(watched, advice.memory)
    hessian, slopes = jax.vmap(linear)(jnp.eye(offsets.shape[1]))
    objectives = jax.vmap(partial(objective, model, kin))(each.memory)
    found = {"advice": advice, "values": values, "slopes": slopes, "hessian": hessian}
    return found | {"each": each, "objectives": objectives}


_advice_program = Program(_advise)


def frame_at(tables: Tables, settings: Settings, year: int) -> Frame:
    lasts = [int(tables[n]["Year"].max()) for n in ("catch", "mean_length") if n in tables]
    frame = Frame(tables, settings, settings.last_year or lasts[0])
    check_kin_axes(frame)
    first = settings.adult_model.first_year
    if not first + 2 <= year <= first + limits.YEARS:
        raise InputError(
            f"--year {year}: the adult model starts in {first}, so this cannot be run."
        )
    return frame


def advice_outputs(tables: Tables, settings: Settings, year: int, current_tac: float) -> Outputs:
    frame, first = frame_at(tables, settings, year), settings.adult_model.first_year
    seen = observed(frame, year, np.arange(frame.first_year, year), np.arange(first, year))
    procedure = build_cape_town(frame, [seen])
    warnings = [*tables.warnings, *_check_data(frame, procedure, seen)]
    warnings += tonnage_warnings({"The current TAC": current_tac}, frame)
    warnings += rule_unit_warnings(frame) + _unused_settings(settings)

    offsets = other_starts.offsets(settings.adult_model.other_starts, len(procedure.model.prior_sd))
    result = _advice_program(procedure, seen, float(current_tac), offsets)
    advice = result["advice"]
    terms: dict[str, Any] = {name: float(advice.terms[name]) for name in _REPORTED}
    gradient = float(advice.terms["fit_max_gradient"])
    converged = bool(advice.terms["fit_converged"]) and np.linalg.eigvalsh(result["hessian"])[0] > 0
    if not converged:
        terms = {name: value if name in _WITHOUT_ADULTS else None for name, value in terms.items()}
        warnings.append(
            f"The adult model did not converge (largest gradient {gradient:.2g}; it needs one "
            f"under {GRADIENT_TOLERANCE:g} and a positive-definite Hessian). There is no advice: "
            "the TAC shown is the current one."
        )
    elif advice.outcome == Outcome.INVALID_ADVICE:
        warnings.append("The rule gives a TAC that is no number, so the current one stays.")
    start = year + settings.schedule.lag
    summary = terms | {
        "tac": float(advice.tac if converged else current_tac),
        "current_tac": float(current_tac),
        "year": year,
        "tac_years": [start, start + settings.schedule.interval - 1],
        "converged": bool(converged),
        "max_gradient": gradient,
        "interval_level": settings.interval_level,
        "sources": sources_of(seen),
        "warnings": warnings,
    }
    results = advice_tables.rule_tables(summary, procedure, seen)
    if converged:
        results |= advice_tables.adult_tables(frame, procedure, seen, result)
        results["adult_starts"] = other_starts.table(result["each"], result["objectives"])
        summary["other_starts"], doubts = other_starts.verdict(results["adult_starts"])
        warnings += doubts
    summary |= advice_tables.adult_summary(results)
    warn(warnings)
    arrays: dict[str, Any] = (
        {"adult_model": advice_tables.adult_arrays(results)} if converged else {}
    )
    return Outputs(summary, results, arrays)


def _unused_settings(settings: Settings) -> list[str]:
    """Those that look as if they would change the advice. One file may serve every command."""
    changed = differences(defaults(), settings)
    unused = {key: why for holds, keys, why in adult_rules(settings) if holds for key in keys}
    unused["projection.current_tac"] = "the advice starts from --current-tac"
    conditioning = "the procedure has its own, in cape_town, adult_model and monitoring"
    unused |= dict.fromkeys(keys_within(changed, _OF_CONDITIONING), conditioning)
    return no_effect_warnings({key: why for key, why in unused.items() if key in changed})


def sources_of(seen: Observations) -> dict[str, list[str]]:
    used = [name for name, field in _SOURCES.items() if np.any(getattr(seen, field))]
    return {"used": used, "absent": [name for name in _SOURCES if name not in used], "excluded": []}


def _check_data(frame: Frame, procedure: CapeTown, seen: Observations) -> list[str]:
    """Refuses data too few for advice, and returns a warning for each lesser gap."""
    settings, years = frame.settings, np.asarray(seen.years)
    problems, warnings = [], []
    for label, table, values, window, key in [
        ("CPUE", "cpue", seen.cpue, procedure.cpue_window[0], "fewest_cpue_years"),
        ("Gene tagging", "GTs", seen.gene_tag_matches, procedure.gene_tag_window[0],
         "fewest_gene_tag_years"),
    ]:  # fmt: skip
        lacking, fewest = years[window & (values == 0)], getattr(settings.cape_town, key)
        gap = f"{label} ({frame.tables.file(table)}) has no value for {_listed(lacking)}"
        if (left := window.sum() - len(lacking)) < fewest:
            problems.append(
                f"{gap}, which leaves {left} in the moving average. Advice for {seen.year} needs "
                f"{fewest} (setting cape_town.{key})."
            )
        elif len(lacking):
            warnings.append(f"{gap}; the moving average uses the other {left} years.")
    if len(lacking := years[procedure.cpue_scale_window & (seen.cpue == 0)]):
        warnings.append(f"The CPUE series is scaled without {_listed(lacking)}, which it lacks.")

    schedule, year = settings.schedule, int(seen.year)
    newest = year - schedule.cohort_lag
    if seen.pop_pairs.sum() + seen.hsp_pairs.sum() == 0:
        problems.append(
            f"{frame.tables.file('POPs')}, {frame.tables.file('HSPs')}: no kin pair among cohorts "
            f"{seen.cohorts[0]} to {newest}, so the adult model cannot be fitted."
        )
    pops = pop_table(frame, newest, year - schedule.adult_lag)
    pairs = by_age_at_birth(frame, pops, np.asarray(seen.cohorts))[1].sum(axis=0)
    ages = frame.ages[settings.adult_model.youngest_age :]
    if len(barren := ages[(pairs[ages] > 1e-3) & (procedure.model.output == 0)]):
        problems.append(
            f"Setting adult_model.output: φ is 0 at age {_listed(barren)}, but "
            f"{frame.tables.file('POPs')} has parents of that age."
        )
    if problems:
        raise InputError(problems)
    compared = seen.pop_comparisons.sum(axis=1) + sum(
        seen.hsp_comparisons.sum(axis=a) for a in (0, 1)
    )
    if len(lacking := np.asarray(seen.cohorts)[(compared == 0) & (seen.cohorts <= newest)]):
        warnings.append(
            f"There are no close-kin data for cohort {_listed(lacking)}; the adult model leans on "
            "its priors there."
        )
    if "GTs" in frame.tables and len(gene_tag_table(frame)) < len(frame.tables["GTs"]):
        warnings.append(
            f"{frame.tables.file('GTs')}: rows without releases or scans, or released at an age "
            f"other than {settings.monitoring.gene_tagging.age}, are not used."
        )
    if excluded := [name for name in settings.exclude if name in _SOURCES]:
        warnings.append(
            f"Setting exclude is for conditioning; the procedure still uses {_listed(excluded)}."
        )
    return warnings


def _listed(values: Any) -> str:
    return ", ".join(str(value) for value in values)
