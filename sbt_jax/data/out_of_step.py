"""Inputs that are each valid, but have fallen out of step, as in a yearly update."""

from collections.abc import Iterator

import numpy as np

from sbt_jax.data.frame import Frame
from sbt_jax.data.inputs import Inputs
from sbt_jax.data.reading.findings import spans
from sbt_jax.data.sources.compositions import SHIFT_COLUMNS, fleet_table
from sbt_jax.data.tonnages import MATERIAL_SHARE, catch_unit_warnings
from sbt_jax.settings.model import CPUE, DEFAULT_CURVES

# Each gains a row with every year of catch. Close-kin data come years late, and surveys have ended.
_YEARLY = {
    "cpue": ("cpue", "Year"),
    "gene_tagging": ("GTs", "RecYear"),
    "troll": ("trolling_index", "Year"),
}
_PAST_EPISODE = 10  # years


def step_warnings(inputs: Inputs) -> list[str]:
    return [
        *_catch_corrections(inputs.frame),
        *_catch_ends_early(inputs),
        *_series_end_early(inputs),
        *_compositions_end_early(inputs),
        *_blocks_end_early(inputs),
        *catch_unit_warnings(inputs.frame),
    ]


def _catch_corrections(frame: Frame) -> Iterator[str]:
    """A year that these files do not list is taken as needing no correction."""
    catch, roles, tables = frame.settings.catch, frame.settings.roles, frame.tables
    for name, key, value, neutral, fleets in [
        ("scenarios_LL1", "ll1_case", catch.ll1_case, 1.0, [roles.longline]),
        ("scenarios_surface", "surface_case", catch.surface_case, 1.0, [roles.surface]),
        ("catch_UA", "unaccounted", catch.unaccounted, 0.0, catch.fleets),
    ]:
        fished = frame.years[sum(frame.by_year("catch", fleet, 0.0) for fleet in fleets) > 0]
        if not (value and len(fished)):
            continue
        lost = f"{fleets[0]}'s over-catch" if neutral else "unaccounted catch"
        if name not in tables:
            yield (
                f"{name}.csv is absent, so {lost} is left out in all years, {fished[0]} to "
                f"{fished[-1]}, and catch.{key} = {str(value).lower()} does nothing. If that is "
                f"meant, set catch.{key} = {'0' if neutral else 'false'}."
            )
            continue
        table = tables[name].set_index("Year")
        corrects = (table[[f"case{value}"] if neutral else fleets] != neutral).any(axis=1)
        if name == "scenarios_surface":
            corrects |= table[SHIFT_COLUMNS[value]] > 0
        # A simulated folder was written whole, so an episode that ended long ago is meant to.
        has_ended = tables.label and table.index[-1] < tables["catch"]["Year"].max() - _PAST_EPISODE
        unlisted = np.setdiff1d(fished[fished > table.index[0]], table.index)
        after = np.searchsorted(table.index, unlisted)
        beside = np.append(corrects, False)
        doubtful = (beside[after - 1] | beside[after]) & ~(bool(has_ended) & (after == len(table)))
        if doubtful.any():
            yield (
                f"{tables.file(name)} has no row for {spans(unlisted[doubtful])}, so {lost} is "
                f"left out there, unlike in the years beside. Add the rows, with {neutral:g} if "
                "there was none."
            )


def _catch_ends_early(inputs: Inputs) -> Iterator[str]:
    frame, tables = inputs.frame, inputs.frame.tables
    fitted = {rows["table"] for rows in inputs.observations.values()}
    columns = dict.fromkeys(("length_freq", "age_freq", "cpue"), "Year") | {"GTs": "RecYear"}
    columns = {name: column for name, column in columns.items() if name in fitted}
    if frame.settings.catch.unaccounted and "catch_UA" in tables:
        columns["catch_UA"] = "Year"
    later = {
        tables.file(name): tables[name][column][tables[name][column] > frame.last_year]
        for name, column in columns.items()
    }
    lost = [f"{spans(years)} of {file}" for file, years in later.items() if len(years)]
    if lost and frame.settings.last_year is None:
        yield (
            f"{tables.file('catch')} ends in {frame.last_year}, so the model does too, and leaves "
            f"out {'; '.join(lost)}. Add the catch, or if that is meant set last_year."
        )


def _series_end_early(inputs: Inputs) -> Iterator[str]:
    frame = inputs.frame
    for source, (name, column) in _YEARLY.items():
        if source in inputs.observations:
            end = frame.tables[name][column].max()
            if end < frame.last_year:
                yield (
                    f"{frame.tables.file(name)} has no value for {_since(end, frame)} (column "
                    f"{column}), though the catch runs to {frame.last_year}. Is it up to date?"
                )


def _compositions_end_early(inputs: Inputs) -> Iterator[str]:
    frame, settings = inputs.frame, inputs.frame.settings
    total = np.sum(list(inputs.catch.values()), axis=0)
    behind: dict[tuple[str, int], list[str]] = {}
    unsampled = []
    for fleet, number in settings.fishery_numbers.items():
        source, found = f"composition.{fleet}", fleet_table(frame, fleet)
        catch = total if fleet == CPUE else inputs.catch[fleet]
        if source in settings.exclude or catch[-1] <= MATERIAL_SHARE * total[-1]:
            continue
        if found is None or source in inputs.absent:
            unsampled += [] if fleet == CPUE else [fleet]
            continue
        table = frame.tables[found[0]]
        end = int(table["Year"][table["Fishery"] == number].max())
        # Adults are aged years after they are caught, so are late only if a block needs them.
        blocks = settings.selectivity[fleet].years
        is_due = fleet != settings.roles.spawning or (blocks != "all" and blocks[-1] > end)
        if end < frame.last_year and is_due:
            behind.setdefault((found[0], end), []).append(fleet)
    for (name, end), fleets in behind.items():
        yield (
            f"{frame.tables.file(name)} has no composition of {', '.join(fleets)} for "
            f"{_since(end, frame)}, though the catch runs to {frame.last_year}. Is it up to date?"
        )
    if unsampled and inputs.observations:
        files = " or ".join(frame.tables.file(name) for name in ("length_freq", "age_freq"))
        yield (
            f"There is no composition of {', '.join(unsampled)} to fit in {files} up to "
            f"{frame.last_year}, so the ages of that catch rest on the prior alone."
        )


def _blocks_end_early(inputs: Inputs) -> Iterator[str]:
    """A block that is stretched over new years moves the estimates of the newest recruitments."""
    settings = inputs.frame.settings
    exempt = CPUE, settings.roles.spawning  # their curves say little of young cohorts
    total, overdue = np.sum([catch[-1] for catch in inputs.catch.values()]), []
    for fleet, rows in inputs.compositions.items():
        curve = settings.selectivity[fleet]
        usual = DEFAULT_CURVES.get(fleet, {}).get("years", [])
        if fleet in exempt or len(usual) < 2 or curve.years != usual or curve.yearly_last:
            continue
        step, newest = usual[-1] - usual[-2], inputs.frame.years[rows["year"].max()]
        due = range(usual[-1] + step, newest + 1, step)
        if due and inputs.catch[fleet][-1] > MATERIAL_SHARE * total:
            overdue.append(f"{spans(due)} to selectivity.{fleet}.years")
    if overdue:
        yield (
            "The default selectivity blocks end before the newest compositions, so a change in "
            "fishing would be taken for one in recruitment. To keep their usual spacing, add "
            f"{'; '.join(overdue)}."
        )


def _since(end: int, frame: Frame) -> str:
    return spans(range(end + 1, frame.last_year + 1))
