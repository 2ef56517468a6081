"""From an ensemble and settings to a loop that is ready to simulate."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from sbt_jax import limits
from sbt_jax.conditioning.ensemble import Ensemble, Origin
from sbt_jax.data.frame import Frame
from sbt_jax.errors import InputError
from sbt_jax.projection.future.continuity import continuity_warnings, sampling_warnings
from sbt_jax.projection.future.references import References
from sbt_jax.projection.future.scenario import build_scenario
from sbt_jax.projection.future.start import Start, has_own_output, starts
from sbt_jax.projection.future.timetable import Timetable, build_timetable
from sbt_jax.projection.future.units import future_unit_warnings
from sbt_jax.projection.loop.closed_loop import Loop
from sbt_jax.projection.loop.unused_settings import given_keys, unused_future_settings
from sbt_jax.projection.monitoring.sampling_plan import SamplingPlan, build_sampling_plan
from sbt_jax.projection.procedures.base import Constant, Procedure, as_arguments
from sbt_jax.projection.procedures.cape_town.procedure import build_cape_town, rule_parameters
from sbt_jax.projection.procedures.outside.program import ProgramProcedure, load_program
from sbt_jax.projection.procedures.outside.program_inputs import Layout
from sbt_jax.projection.procedures.own_advice import load_own
from sbt_jax.settings import Settings
from sbt_jax.settings.layers import no_effect_warnings
from sbt_jax.settings.management import CAPE_TOWN, CONSTANT


@dataclass(frozen=True)
class Experiment:
    frame: Frame
    timetable: Timetable
    loop: Loop
    starts: Start  # of every member, along a first axis
    references: References
    member_of_replicate: Int[np.ndarray, "replicate"]
    cautions: tuple[str, ...]
    unused: dict[str, str]  # the settings that it was given in vain, and why
    origin: Origin
    cell_of_member: Int[np.ndarray, "member"]  # of the grid; 0 without one

    @property
    def warnings(self) -> tuple[str, ...]:
        return *self.cautions, *no_effect_warnings(self.unused)

    @property
    def settings(self) -> Settings:
        return self.frame.settings

    @property
    def parameters(self) -> dict[str, Any]:
        """Numbers, or lists of them."""
        return {
            name: np.asarray(value, float).tolist()
            for name, value in self.loop.procedure.parameters.items()
        }

    def with_parameters(self, values: Mapping[str, Any]) -> "Experiment":
        parameters = as_arguments({**self.parameters, **values})
        procedure = replace(self.loop.procedure, parameters=parameters)
        return replace(self, loop=replace(self.loop, procedure=procedure))


def prepare(ensemble: Ensemble, settings: Settings) -> Experiment:
    first, options = ensemble.members[0].problem, settings.projection
    problems = {id(member.problem): member.problem for member in ensemble.members}.values()
    for problem in problems:
        if _fishery(problem.frame) != _fishery(first.frame):
            raise InputError(
                "Setting grid.axes: these cells differ in their last year, fleets or roles, so "
                "they cannot share a future."
            )
    frame = replace(first.frame, settings=settings)
    timetable = build_timetable(frame)
    scenario = build_scenario(first, settings, timetable)
    plan, warnings = None, list(timetable.warnings)
    if settings.procedure.name != CONSTANT or settings.monitoring.always or options.legacy_tables:
        _check_kept_cells(frame, timetable)
        plan, more = build_sampling_plan(frame, timetable)
        warnings += more
    has_cpue = {"cpue" in problem.inputs.observations for problem in problems}
    if plan is not None and has_cpue != {True}:
        if settings.procedure.name == CAPE_TOWN or len(has_cpue) > 1:
            raise InputError(
                "This run was conditioned without the CPUE series, in some cells or all, so there "
                "is no fitted index to continue. Use --catch, or condition with CPUE."
            )
        warnings.append("The run was conditioned without CPUE, so no future CPUE is simulated.")

    procedure = _procedure(frame, timetable, plan)
    warnings += procedure.layout.warnings() if isinstance(procedure, ProgramProcedure) else []
    pasts = [problem.frame for problem in problems]
    warnings += [*future_unit_warnings(frame), *continuity_warnings(pasts, settings)]
    warnings += [] if plan is None else sampling_warnings(pasts, settings)
    if options.change.growth and has_own_output(first):
        warnings.append(
            "Setting projection.change.growth changes weights alone: reproductive output is an "
            "ogive or an extension's, and stays at its last values."
        )
    members = [(member.problem, member.point) for member in ensemble.members]
    each, references = starts(members, settings, plan is not None)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    cpue = stacked.past and stacked.past.cpue
    unused = unused_future_settings(
        given_keys(settings, first.settings),
        frame,
        timetable,
        monitored=plan is not None,
        on_host=procedure.on_host,
        point_estimates=ensemble.point_estimates,
        residual_sd=None if cpue is None else float(cpue.sd.min()),
    )
    shared: list[Any] = [scenario, plan, procedure, options.seed, ensemble.point_estimates]
    return Experiment(
        frame,
        timetable,
        Loop(*shared),
        stacked,
        references,
        ensemble.member_of_replicate,
        tuple(warnings),
        unused,
        ensemble.origin,
        np.array([member.cell for member in ensemble.members]),
    )


def _fishery(frame: Frame) -> tuple:
    fleets = frame.settings.catch.fleets
    return frame.last_year, fleets, frame.settings.roles, [frame.settings.season(f) for f in fleets]


def detailed_replicates(settings: Settings) -> int:
    options = settings.projection
    kept = options.replicates if options.legacy_tables else options.detailed_replicates
    return min(kept, options.replicates)


def _check_kept_cells(frame: Frame, timetable: Timetable) -> None:
    cohorts = timetable.years[-1] + 1 - max(frame.settings.adult_model.first_year, frame.first_year)
    if detailed_replicates(frame.settings) * cohorts**2 > limits.CLOSE_KIN_CELLS:
        raise InputError(
            "Settings projection.detailed_replicates and legacy_tables: the close-kin data of "
            f"{cohorts} cohorts can be kept for {limits.CLOSE_KIN_CELLS // cohorts**2:,} "
            f"replicates at most, not {detailed_replicates(frame.settings):,}."
        )


def _procedure(frame: Frame, timetable: Timetable, plan: SamplingPlan | None) -> Procedure:
    options = frame.settings.procedure
    if options.name == CONSTANT or plan is None:
        tac = options.parameters.get("tac", timetable.current_tac)
        if options.parameters.keys() - {"tac"} or np.ndim(tac) or not 0 <= tac <= 1e12:
            raise InputError(
                "Setting procedure.parameters: a constant catch takes only `tac`, in tonnes from "
                f"0 to 1e12, not {options.parameters}."
            )
        return Constant({"tac": tac})
    if not len(timetable.decisions):
        raise InputError(
            f"Setting projection.final_year: no decision takes effect by {timetable.years[-1]}, "
            "so there is nothing for a procedure to do. Project further, or use --catch."
        )
    if options.command:
        return load_program(options, Layout.of(frame, timetable, plan))
    if options.name != CAPE_TOWN:
        return load_own(options, plan.for_procedure(plan.known_at(0)))
    if options.parameters:
        raise InputError(
            "Setting procedure.parameters: the Cape Town Procedure's are in the table cape_town "
            f"({', '.join(rule_parameters(frame.settings))})."
        )
    return build_cape_town(frame, [plan.forecast(i) for i in range(len(timetable.decisions))])
