"""Catch by fleet under the chosen over-catch cases."""

from jaxtyping import Float
from numpy import ndarray

from sbt_jax.data.frame import Frame


def catches(frame: Frame) -> dict[str, Float[ndarray, "year"]]:
    """Reported catch × the case's multiplier + unaccounted catch, in tonnes."""
    settings = frame.settings
    catch = {name: frame.by_year("catch", name, 0.0) for name in settings.catch.fleets}
    for fleet, table, case in [
        (settings.roles.longline, "scenarios_LL1", settings.catch.ll1_case),
        (settings.roles.surface, "scenarios_surface", settings.catch.surface_case),
    ]:
        catch[fleet] = catch[fleet] * frame.by_year(table, f"case{case}", 1.0)
    if settings.catch.unaccounted:
        catch = {name: c + frame.by_year("catch_UA", name, 0.0) for name, c in catch.items()}
    return catch
