"""Settings of the future that look as if they were given in other units."""

from sbt_jax.data.frame import Frame
from sbt_jax.data.tonnages import tonnage_warnings
from sbt_jax.settings.layers import defaults
from sbt_jax.settings.management import CAPE_TOWN, CONSTANT

_FEWEST_FISH = 1000
_FASTEST_TREND = 0.2  # a year
_LIKELY_MULTIPLIERS = (0.5, 5.0)


def future_unit_warnings(frame: Frame) -> list[str]:
    settings, options = frame.settings, frame.settings.projection
    set_tacs = [tac for tac in options.tacs if tac] or [0.0]
    tonnages = {
        "The smallest of projection.tacs": min(set_tacs),
        "Setting projection.current_tac": options.current_tac or 0.0,
    }
    if settings.procedure.name == CONSTANT:
        tonnages["The constant TAC"] = settings.procedure.parameters.get("tac", 0.0)
    warnings = tonnage_warnings(tonnages, frame)
    if not any("projection.tacs" in warning for warning in warnings):
        warnings += tonnage_warnings({"The largest of projection.tacs": max(set_tacs)}, frame)
    if settings.procedure.name == CAPE_TOWN:
        warnings += rule_unit_warnings(frame)
    low, high = _LIKELY_MULTIPLIERS
    if odd := [value for value in options.unaccounted if not low <= value <= high]:
        warnings.append(
            f"Setting projection.unaccounted multiplies a fleet's catch by {odd[0]:g}. For 20% "
            "more, write 1.2."
        )
    trends = {
        "monitoring.cpue.creep": settings.monitoring.cpue.creep or 0.0,
        "monitoring.gene_tagging.q_trend": settings.monitoring.gene_tagging.q_trend,
    }
    return warnings + [
        f"Setting {key} is {100 * trend:g}% a year. For {trend:g}%, write {trend / 100:g}."
        for key, trend in trends.items()
        if abs(trend) >= _FASTEST_TREND
    ]


def rule_unit_warnings(frame: Frame) -> list[str]:
    rule, usual = frame.settings.cape_town, defaults().cape_town
    # A huge limit on a change is the way to lift it, and the smallest change is small by nature.
    limit = rule.largest_change if rule.largest_change < usual.largest_change else 0.0
    warnings = tonnage_warnings({"Setting cape_town.largest_change": limit}, frame)
    if 0 < rule.smallest_change < 1:
        warnings.append(
            f"Setting cape_town.smallest_change is only {rule.smallest_change:g} t. Is it in "
            "thousands of tonnes?"
        )
    return warnings + [
        f"Setting cape_town.{key} is only {getattr(rule, key):g} fish. Is it in millions?"
        for key in ("gene_tag_low", "gene_tag_high")
        if getattr(rule, key) < _FEWEST_FISH
    ]
