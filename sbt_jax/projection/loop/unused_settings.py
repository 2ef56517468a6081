"""Settings of the future that were given to a projection, and that others leave without effect."""

from collections.abc import Iterable, Iterator

import numpy as np

from sbt_jax.data.frame import Frame
from sbt_jax.projection.future.scenario import curve_steps
from sbt_jax.projection.future.timetable import Timetable
from sbt_jax.settings import Settings
from sbt_jax.settings.layers import by_path, defaults, differences, keys_within
from sbt_jax.settings.management import CAPE_TOWN, CONSTANT, calendar_year

_SAMPLED_AXES = ("adult_model.first_year", "adult_model.youngest_age")  # of any procedure's data
_LAGS = [f"schedule.{name}_lag" for name in ("cpue", "aerial", "gene_tag", "cohort", "adult")]
_CURVE = "projection.selectivity"
_STEPS = [f"{_CURVE}.{key}" for key in ("sd", "drift", "ages", "age_correlation")]
_STEP_YEARS = [f"{_CURVE}.step_years", f"{_CURVE}.first_step"]
_TAGS = "monitoring.gene_tagging"
_COURSES = (
    *(f"projection.change.{key}" for key in ("growth", "mortality", "recruitment")),
    *(f"{_TAGS}.{key}_from" for key in ("releases", "scanned")),
    *(f"monitoring.close_kin.{key}_from" for key in ("juveniles", "adults")),
)


def given_keys(settings: Settings, conditioned: Settings) -> list[str]:
    """Not the defaults, nor inherited: a run may hold settings for futures of every kind."""
    inherited = differences(conditioned, settings)
    return [key for key in differences(defaults(), settings) if key in inherited]


def unused_future_settings(
    keys: Iterable[str],
    frame: Frame,
    timetable: Timetable,
    *,
    monitored: bool,
    on_host: bool,
    point_estimates: bool,
    residual_sd: float | None,
) -> dict[str, str]:
    """Why each of these keys does nothing. `residual_sd` is the least of the fits' CPUE, if any."""
    keys, unused = list(keys), dict[str, str]()
    rules = [
        *_procedure_rules(frame.settings, monitored, on_host),
        *_stock_rules(frame.settings, timetable, point_estimates),
        *_monitoring_rules(frame.settings, residual_sd),
        *_year_rules(frame, timetable),
    ]
    for holds, tables, reason in rules:
        for key in keys_within(keys, tables) if holds else []:
            unused.setdefault(key, reason)
    return unused


Rules = Iterator[tuple[bool, list[str], str]]
"""When the settings in some tables do nothing, and why."""


def _procedure_rules(settings: Settings, monitored: bool, on_host: bool) -> Rules:
    name, adults = settings.procedure.name, settings.adult_model
    sampling = ["monitoring", *_LAGS, *_SAMPLED_AXES, "performance.index_smoothing"]
    yield (
        not monitored,
        sampling,
        "a constant TAC simulates no data unless monitoring.always = true",
    )
    own = [key for key in (f"adult_model.{k}" for k in dict(adults)) if key not in _SAMPLED_AXES]
    yield name != CAPE_TOWN, ["cape_town", *own], "the procedure is not Cape Town"
    yield not on_host, ["procedure.files", "procedure.timeout"], "the procedure runs inside JAX"
    yield (
        not settings.projection.legacy_tables,
        ["projection.legacy_age_replicates"],
        "projection.legacy_tables is false",
    )
    yield name != CONSTANT, ["monitoring.always"], "a procedure's data are always simulated"
    yield (
        settings.projection.legacy_tables,
        ["projection.detailed_replicates"],
        "projection.legacy_tables keeps every replicate's data",
    )
    yield True, ["adult_model.other_starts"], "only `tac` fits from other starting values"
    yield from adult_rules(settings)


def adult_rules(settings: Settings) -> Rules:
    yield (
        bool(settings.adult_model.output) or settings.reproduction.form != "length",
        ["adult_model.psi"],
        "reproductive output is not computed from length",
    )


def _stock_rules(settings: Settings, timetable: Timetable, point_estimates: bool) -> Rules:
    options, years = settings.projection, len(timetable.years)
    recruits, curve = options.recruitment, options.selectivity
    scenario = "projection.recruitment"
    yield recruits.years == 0, [f"{scenario}.multiplier"], f"{scenario}.years is 0"
    yield (
        recruits.multiplier == 1 and recruits.years > 0,
        [f"{scenario}.years"],
        f"{scenario}.multiplier is 1",
    )
    yield (
        not point_estimates,
        [f"{scenario}.uncertain_ages"],
        "these draws have their own uncertainty in the newest cohorts",
    )
    yield curve.process != "fitted", [f"{_CURVE}.centre"], f'{_CURVE}.process is not "fitted"'
    yield (
        curve.process == "fitted",
        [
            f"{_CURVE}.sd",
            f"{_CURVE}.age_correlation",
            *[*_STEPS[2:], *_STEP_YEARS] * (not curve.drift),
        ],
        "the curves follow their fitted process",
    )
    yield (
        not curve_steps(settings, timetable).any(),
        _STEPS,
        "no step of the curves falls in the projection",
    )
    yield curve.sd == 0, [f"{_CURVE}.age_correlation"], f"{_CURVE}.sd is 0"
    yield curve.sd == curve.drift == 0, _STEPS[2:] + _STEP_YEARS, f"{_CURVE}.sd and drift are 0"
    yield not curve.alternate_years, [f"{_CURVE}.alternate_with"], f"{_CURVE}.alternate_years is 0"
    yield (
        curve.alternate_years >= years,
        [f"{_CURVE}.alternate_years", f"{_CURVE}.alternate_with"],
        "the projection ends before the curve first alternates",
    )
    yield curve.surface_sd == 0, [f"{_CURVE}.surface_ages"], f"{_CURVE}.surface_sd is 0"
    yield (
        settings.roles.surface not in options.fleets,
        [f"{_CURVE}.surface_sd", f"{_CURVE}.surface_ages"],
        f"{settings.roles.surface} is not among projection.fleets",
    )
    yield (
        not options.change.mortality,
        ["projection.change.mortality_ages"],
        "projection.change.mortality is not given",
    )
    uptake = options.uptake
    yield (
        uptake.sd == 0 and max(uptake.share, default=1) <= 1,
        ["projection.uptake.pay_back"],
        "no fleet takes more than its quota",
    )
    yield not timetable.is_set.any(), ["projection.set_shares"], "no projection year has a set TAC"
    yield (
        bool(timetable.is_set.all()),
        ["procedure.parameters", *["projection.shares"] * bool(options.set_shares)],
        "every projection year has a set TAC",
    )


def _monitoring_rules(settings: Settings, residual_sd: float | None) -> Rules:
    cpue, tags = settings.monitoring.cpue, settings.monitoring.gene_tagging
    yield residual_sd is None, ["monitoring.cpue"], "the run was conditioned without CPUE"
    yield (
        residual_sd is not None and max(cpue.sd, defaults().monitoring.cpue.sd) <= residual_sd,
        ["monitoring.cpue.sd"],
        f"the fit's residuals have a larger SD, {residual_sd or 0:.3g}, which is used",
    )
    yield cpue.creep == 0, ["monitoring.cpue.creep_form"], "monitoring.cpue.creep is 0"
    yield cpue.q_years == 0, ["monitoring.cpue.q_multiplier"], "monitoring.cpue.q_years is 0"
    yield cpue.q_multiplier == 1, ["monitoring.cpue.q_years"], "monitoring.cpue.q_multiplier is 1"
    extra = [f"{_TAGS}.fewest_matches", f"{_TAGS}.extra_scanned"]
    yield not tags.adaptive, extra, f"{_TAGS}.adaptive is false"
    yield tags.extra_scanned == 0, extra[:1], f"{_TAGS}.extra_scanned is 0"
    yield tags.fewest_matches == 0, extra[1:], f"{_TAGS}.fewest_matches is 0"
    yield (
        not (tags.releases or tags.releases_from) or not (tags.scanned or tags.scanned_from),
        [*extra, *(f"{_TAGS}.{key}" for key in ("adaptive", "q", "q_trend", "overdispersion"))],
        "no fish are gene-tagged or scanned",
    )


def _year_rules(frame: Frame, timetable: Timetable) -> Rules:
    settings, years = frame.settings, np.append(frame.years, timetable.years)
    yield (
        calendar_year(settings.performance.later_year, frame.last_year) > years[-1],
        ["performance.later_year"],
        f"the projection ends in {years[-1]}, so p_later_above is left out",
    )
    for path, value in by_path(settings.as_table()).items():
        key = ".".join(path)
        if path[0] == "monitoring" and path[-1].startswith("missing"):
            outside = [str(y) for y in value if calendar_year(y, frame.last_year) not in years]
            yield (
                bool(outside),
                [key],
                f"for {', '.join(outside)}, outside {years[0]} to {years[-1]}. A year after the "
                'last conditioned one is written in quotes, as "+1"',
            )
        elif key in _COURSES and value:
            first = calendar_year(value[0][0], frame.last_year)
            yield first > years[-1], [key], f"the projection ends in {years[-1]}"
        elif path[0] == "monitoring" and path[-1] == "until":
            last = calendar_year(value, frame.last_year)
            yield last >= years[-1], [key], f"the projection ends in {years[-1]}"
