"""Where a future would contradict the past that it continues."""

from collections.abc import Iterator, Mapping, Sequence

from sbt_jax.data.frame import Frame
from sbt_jax.data.tonnages import MATERIAL_SHARE
from sbt_jax.settings import Settings
from sbt_jax.settings.layers import defaults

_NOTICEABLE = 0.01  # in a multiplier


def last_multipliers(frame: Frame) -> dict[str, float]:
    """Of the two fleets that have catch cases, in the last conditioned year."""
    catch, roles = frame.settings.catch, frame.settings.roles
    return {
        roles.longline: float(frame.by_year("scenarios_LL1", f"case{catch.ll1_case}", 1.0)[-1]),
        roles.surface: float(
            frame.by_year("scenarios_surface", f"case{catch.surface_case}", 1.0)[-1]
        ),
    }


def catch_case(settings: Settings) -> tuple[int, int, bool]:
    return settings.catch.ll1_case, settings.catch.surface_case, settings.catch.unaccounted


def following_unaccounted(frame: Frame) -> list[float]:
    """The default `projection.unaccounted`, which continues the default cases, for this one's."""
    settings, last = frame.settings, last_multipliers(frame)
    future = dict(zip(settings.projection.fleets, defaults().projection.unaccounted, strict=True))
    for fleet in future:
        if fleet == settings.roles.surface:
            if settings.catch.surface_case != defaults().catch.surface_case:
                future[fleet] = last[fleet]
        else:
            future[fleet] = future[fleet] if settings.catch.unaccounted else 1.0
            if settings.catch.ll1_case != defaults().catch.ll1_case:
                future[fleet] *= last.get(fleet, 1.0)
    return list(future.values())


def continuity_warnings(pasts: Sequence[Frame], settings: Settings) -> Iterator[str]:
    """`pasts` are those of the ensemble's members, and `settings` the projection's."""
    options, conditioned = settings.projection, pasts[0].settings
    if options.unaccounted == conditioned.projection.unaccounted:
        future = options.unaccounted or [1.0] * len(options.fleets)
        yield from _over_catch(pasts, dict(zip(options.fleets, future, strict=True)), settings)
    if options.fleets == conditioned.projection.fleets:
        frame = pasts[0]
        last = {fleet: frame.by_year("catch", fleet, 0.0)[-1] for fleet in conditioned.catch.fleets}
        for fleet, catch in last.items():
            if fleet not in options.fleets and catch > MATERIAL_SHARE * sum(last.values()):
                yield (
                    f"{fleet} caught {catch:,.0f} t in {frame.last_year}, but is not among "
                    "projection.fleets, so it takes nothing in the future."
                )


def _over_catch(
    pasts: Sequence[Frame], future: Mapping[str, float], settings: Settings
) -> Iterator[str]:
    cases, roles = {catch_case(frame.settings) for frame in pasts}, settings.roles
    is_default = settings.projection.unaccounted == defaults().projection.unaccounted
    if is_default and len(cases) == 1 and cases != {catch_case(defaults())}:
        return  # it would have followed the case, had the user not given it
    gaps = []
    for fleet in (roles.surface, roles.longline):
        past = sorted({last_multipliers(frame)[fleet] for frame in pasts})
        hidden = {frame.settings.catch.unaccounted for frame in pasts}
        if fleet == roles.longline and hidden == {True} and len(past) == 1:
            continue  # its unaccounted catch is in tonnes, and varies from year to year
        if fleet in future and any(abs(value - future[fleet]) > _NOTICEABLE for value in past):
            was = " or ".join(f"{value:g}" for value in past)
            gaps.append(
                f"{fleet}'s catch by {future[fleet]:g}, where {pasts[0].last_year} had {was}"
            )
    if gaps:
        yield (
            f"The future does not follow the conditioned catch case{'s' * (len(cases) > 1)}: "
            f"projection.unaccounted multiplies {', and '.join(gaps)}."
        )


def sampling_warnings(pasts: Sequence[Frame], settings: Settings) -> Iterator[str]:
    tags = max(frame.settings.gene_tagging.overdispersion for frame in pasts)
    if tags > 1 and settings.monitoring.gene_tagging.overdispersion == 1:
        yield (
            f"Gene tags were conditioned with an over-dispersion of {tags:g}, but future ones are "
            "simulated with none. Set monitoring.gene_tagging.overdispersion to continue it."
        )
    for kind in ("pop", "hsp"):
        key = f"{kind}_overdispersion"
        pairs = max(getattr(frame.settings.close_kin, key) for frame in pasts)
        if pairs > 1 and getattr(settings.monitoring.close_kin, key) == 1:
            yield (
                f"{kind.upper()}s were conditioned with an over-dispersion of {pairs:g}, but "
                f"future ones are simulated as binomial. Set monitoring.close_kin.{key} for it."
            )
