"""Which scalars a model has, which of them are estimated, and with what bounds and priors."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from math import exp, inf, isfinite, log

from sbt_jax.data.frame import Frame
from sbt_jax.data.inputs import Inputs
from sbt_jax.data.tables import Tables
from sbt_jax.errors import InputError, suggest
from sbt_jax.model.free_scalar import FreeScalar
from sbt_jax.settings import Settings
from sbt_jax.settings.base import Prior, ScalarChoice
from sbt_jax.settings.model import CPUE, DEFAULT_CURVES


def _normal(scale: str, mean: float, sd: float) -> Prior:
    return Prior.model_validate({"distribution": "normal", "scale": scale, "mean": mean, "sd": sd})


def _uniform(lower: float, upper: float) -> Prior:
    return Prior(distribution="uniform", scale="natural", lower=lower, upper=upper)


_LOG_FLAT = Prior(distribution="flat", scale="log")


@dataclass(frozen=True)
class Default:
    value: float | None  # None where the start is worked out from the data or other scalars
    prior: Prior | None = None  # None is lognormal about the value, with log-SD 1
    estimated: bool = False
    support: tuple[float, float] = (0.0, inf)
    ends: tuple[float, ...] = ()  # of its support, at which it may be fixed


DEFAULTS = {
    "B0": Default(None, _LOG_FLAT, estimated=True),
    "m10": Default(0.085, _normal("log", log(0.1), 0.6)),
    "m0": Default(0.4, _normal("natural", 0.45, 0.05)),
    "m4": Default(None, _normal("logit", 0.0, 1.5), estimated=True),
    "m30": Default(0.45, _normal("log", log(0.45), 0.5), estimated=True),
    "h": Default(0.72, _uniform(0.5, 0.9), support=(0.2, 1.0), ends=(1.0,)),
    "psi": Default(1.75, _normal("log", log(1.75), 0.122), ends=(0.0,)),
    "sigma_r": Default(0.6),
    "cpue_q": Default(1.0, _LOG_FLAT, estimated=True),
    "cpue_sigma": Default(0.2),
    "cpue_omega": Default(1.0),
    "cpue_creep": Default(0.005, ends=(0.0,)),
    "aerial_tau": Default(0.3, ends=(0.0,)),
    "troll_tau": Default(0.369, ends=(0.0,)),
    "hsp_q": Default(1.0),
    "gt_q": Default(1.0),
    "tag_mixing": Default(1.0),
    "composition_theta": Default(5.0),
}
_CORRELATION = Default(0.0, _uniform(-1.0, 1.0), support=(-1.0, 1.0))
_HYPERPARAMETERS = {
    "ar1": ("rho_year", "rho_age", "sigma"),
    "gmrf": ("rho_year", "rho_age", "rho_cohort", "sigma"),
    "random-walk": ("sigma",),
}
_NEEDED_BY = {
    "cpue": ("cpue_sigma", "cpue_omega", "cpue_creep"),
    "aerial": ("aerial_tau",),
    "troll": ("troll_tau",),
    "hsp": ("hsp_q",),
    "gene_tagging": ("gt_q",),
    "tags": ("tag_mixing",),
}


@dataclass(frozen=True)
class ScalarPlan:
    values: dict[str, float | None]  # a fixed scalar's value, or a free one's start
    free: tuple[FreeScalar, ...]
    chosen_starts: tuple[str, ...]  # the scalars whose value is the user's own
    defaults: dict[str, Default]

    def problem(self, name: str, value: float) -> str | None:
        """Why the scalar cannot take this value, if it cannot."""
        return _impossible(self.defaults.get(name, Default(None)), value)

    @property
    def fixed(self) -> dict[str, float]:
        free = {scalar.name for scalar in self.free}
        return {n: v for n, v in self.values.items() if n not in free and v is not None}


def field_of(name: str) -> str | None:
    """The deviations whose variance or correlation the scalar is, if it is one."""
    if name.startswith("selectivity."):
        return "selectivity"
    return "recruits" if name == "sigma_r" else None


def random_groups(plan: ScalarPlan, settings: Settings) -> list[str]:
    """What the Laplace approximation integrates out. A variance needs its field to be."""
    needs = {scalar.name: field_of(scalar.name) for scalar in plan.free if field_of(scalar.name)}
    chosen = settings.fit.random
    if chosen == "auto":
        return ["recruits", "selectivity"] if needs else []
    if refused := [name for name, group in needs.items() if group not in chosen]:
        raise InputError(
            f"Setting fit.random: {', '.join(refused)} cannot be estimated jointly with the "
            "deviations that they govern: that is degenerate. Shrinking the deviations and their "
            "variance to zero together lowers the objective without limit, whatever the data "
            'say. Leave fit.random = "auto" to integrate the deviations out by the Laplace '
            "approximation."
        )
    return list(chosen)


def setting_key(name: str) -> str:
    return name if name.startswith("selectivity.") else f"parameters.{name}"


def plan_scalars(inputs: Inputs) -> ScalarPlan:
    settings = inputs.frame.settings
    problems = _unknown_names(settings, declared_scalars(inputs.frame.tables))
    chosen = _choices(inputs)
    values = {n: d.value if c.start is None else c.start for n, (d, c) in chosen.items()}
    estimated = [
        name
        for name, (default, choice) in chosen.items()
        if (default.estimated if choice.estimate is None else choice.estimate)
    ]
    free = []
    for name, (default, choice) in chosen.items():
        try:
            if impossible := _impossible(default, values[name]):
                raise ValueError(impossible)
            if name in estimated:
                scalar = _free_scalar(name, default, choice)
                free.append(_ordered(scalar, estimated, settings) if "m4" in chosen else scalar)
            elif choice.prior or choice.bounds:
                raise ValueError("a prior or bounds need estimate = true")
            elif values[name] is None:
                raise ValueError("a fixed scalar needs a value")
        except ValueError as problem:
            problems.append(f"Setting {setting_key(name)}: {problem}.")
    problems += _hyperparameter_problems(inputs)
    if problems:
        raise InputError(problems)
    for name in inputs.block_years:
        if settings.selectivity[name].form == "random-walk":
            values[f"selectivity.{name}.smooth"] = settings.selectivity[name].smooth
    starts = tuple(name for name, (_, choice) in chosen.items() if choice.start is not None)
    return ScalarPlan(
        values,
        _kept_stationary(free, values),
        starts,
        {n: d for n, (d, _) in chosen.items()},
    )


def declared_scalars(tables: Tables) -> dict[str, Default]:
    """Those that an extension adds."""
    return {} if tables.extension is None else tables.extension.parameters


def _unknown_names(settings: Settings, declared: Iterable[str]) -> list[str]:
    known = [
        *DEFAULTS,
        *declared,
        *(f"composition_theta.{name}" for name in [*settings.catch.fleets, CPUE]),
        *(f"cpue_q.{year}" for year in settings.cpue.q_changes),
    ]
    return [
        f"Setting parameters: unknown key '{name}'. {suggest(name, known)}"
        for name in settings.parameters
        if name not in known
    ]


def _choices(inputs: Inputs) -> dict[str, tuple[Default, ScalarChoice]]:
    """Each scalar that the model uses, with its default and what the user said of it."""
    settings = inputs.frame.settings
    names = ["B0", *_biology_names(inputs.frame), "sigma_r"]
    declared = declared_scalars(inputs.frame.tables)
    names += inputs.observations.get("cpue", {}).get("q_names", [])
    names += [n for source, own in _NEEDED_BY.items() if source in inputs.observations for n in own]
    if settings.compositions.likelihood != "multinomial":
        for fleet in inputs.compositions:
            own = f"composition_theta.{fleet}"
            by_fleet = settings.compositions.theta == "by-fleet" or own in settings.parameters
            names.append(own if by_fleet else "composition_theta")
    chosen = {}
    for name in [*names, *declared]:
        family = name.partition(".")[0]
        inherited = settings.parameters.get(family) if family == "composition_theta" else None
        chosen[name] = (
            (DEFAULTS | declared)[family],
            settings.parameters.get(name, inherited or ScalarChoice()),
        )
    for fleet in inputs.block_years:
        curve = settings.selectivity[fleet]
        for key in _HYPERPARAMETERS[curve.form]:
            choice = getattr(curve, key)
            usual = Default(DEFAULT_CURVES.get(fleet, {}).get(key, choice.start or 0.5))
            chosen[f"selectivity.{fleet}.{key}"] = usual if key == "sigma" else _CORRELATION, choice
    return chosen


def _biology_names(frame: Frame) -> list[str]:
    """The scalars of M, φ and the stock-recruit curve, or of an extension's forms of them."""
    settings, extension = frame.settings, frame.tables.extension
    by_part: dict[str, Sequence[str]] = {
        "natural_mortality": ["m10", "m30", *(["m4"] * (settings.mortality == "piecewise"))],
        "reproductive_output": ["psi"] * (settings.reproduction.form == "length"),
        "stock_recruit": ["h"],
    }
    if extension is not None:
        by_part |= {part: form.names for part, form in extension.biology(frame).items()}
    used = {name for names in by_part.values() for name in names}
    used |= {"m10", "m0"} if "m4" in used else set()  # it lies between them
    return [name for name in DEFAULTS if name in used - {"B0", "sigma_r"}]


def _hyperparameter_problems(inputs: Inputs) -> list[str]:
    problems = []
    for fleet in inputs.block_years:
        curve = inputs.frame.settings.selectivity[fleet]
        key = f"Setting selectivity.{fleet}"
        if curve.form == "random-walk" and any(
            choice.estimate for choice in (curve.sigma, curve.rho_year, curve.rho_age)
        ):
            problems.append(
                f"{key}: the random walk is a penalty, not a density, so its SDs cannot be "
                'estimated. Fix them, or use form = "ar1" or "gmrf".'
            )
        if curve.form != "gmrf":
            if curve.rho_cohort.estimate or curve.rho_cohort.start:
                problems.append(f'{key}.rho_cohort: only form = "gmrf" has a cohort term.')
            if curve.variance == "marginal":
                problems.append(f'{key}.variance: only form = "gmrf" has a marginal variant.')
    return problems


def _impossible(default: Default, value: float | None) -> str | None:
    low, high = default.support
    if value is None or low < value < high or value in default.ends:
        return None
    allowed = f"between {low:g} and {high:g}" if isfinite(high) else f"above {low:g}"
    return f"{value:g} is impossible; it must lie {allowed}"


def _free_scalar(name: str, default: Default, choice: ScalarChoice) -> FreeScalar:
    prior = choice.prior or default.prior or _normal("log", log(default.value or 1.0), 1.0)
    if choice.prior is None and choice.bounds and prior.distribution == "uniform":
        prior = _uniform(*choice.bounds)  # the user's bounds replace the default range
    low, high = default.support
    if prior.scale == "logit" and name != "m4" and not isfinite(high - low):
        raise ValueError(
            "the logit scale is only for m4, and for a scalar with two ends, such as h"
        )
    if prior.scale == "log" and low < 0:
        raise ValueError("it can be negative, so its prior cannot be on the log scale")
    scalar = FreeScalar(name, low, high, prior.scale, logit_range=default.support)
    if prior.mean is not None and prior.sd is not None:
        scalar = replace(scalar, mean=prior.mean, sd=prior.sd)
    if prior.lower is not None and prior.upper is not None:
        if prior.scale == "logit":
            raise ValueError("a uniform prior must be on the natural or the log scale")
        natural = (lambda end: exp(min(end, 700))) if prior.scale == "log" else float
        low, high = max(low, natural(prior.lower)), min(high, natural(prior.upper))
        scalar = replace(scalar, log_width=log(prior.upper - prior.lower))
    if choice.bounds:
        low, high = max(low, choice.bounds[0]), min(high, choice.bounds[1])
    if low >= high:
        raise ValueError("its bounds and its prior leave it no possible value")
    return replace(scalar, lower=low, upper=high)


def _kept_stationary(free: list[FreeScalar], names: Collection[str]) -> tuple[FreeScalar, ...]:
    """Any two of a GMRF's correlations may be anything, and then they limit the third."""
    for curve in (name.removesuffix("cohort") for name in names if name.endswith(".rho_cohort")):
        three = [curve + key for key in ("year", "age", "cohort")]
        if own := [i for i, scalar in enumerate(free) if scalar.name in three]:
            last = free[own[-1]]
            free[own[-1]] = replace(last, stationary_with=tuple(n for n in three if n != last.name))
    return tuple(free)


def _ordered(scalar: FreeScalar, estimated: list[str], settings: Settings) -> FreeScalar:
    """Keeps m10 < m4 < m0, as the piecewise form needs, whichever of them are free."""
    if scalar.name == "m10":
        return replace(scalar, below=next((n for n in ("m4", "m0") if n not in estimated), None))
    if scalar.name == "m0":
        return replace(scalar, above="m10" if "m4" in estimated else "m4")
    if scalar.name == "m4":
        # Up to the straight line from m0 to m10: two thirds of the way at the default ages.
        young, middle, mature, _ = settings.biology.mortality_ages
        return replace(scalar, above="m10", below="m0", reach=(mature - middle) / (mature - young))
    return scalar
