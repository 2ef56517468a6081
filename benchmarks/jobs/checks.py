"""Checks that are too slow for the tests, or need TMB."""

from collections.abc import Iterator

from bench import Bench
from table import Finding


def agreement(bench: Bench) -> Iterator[Finding]:
    if (tmb := bench.tmb) is None:
        raise RuntimeError("It needs TMB and the real data.")
    shared, data = bench.stock.data.parents[1], bench.new_folder()
    for path in shared.glob("data/*/*.csv"):
        (data / path.name).write_bytes(path.read_bytes())
    case = shared / "reference" / "all-sources"
    config, point = [case / "config.toml"], case / "parameters.json"
    theirs = tmb("evaluate", data=data, parameters=point, troll=True)
    theirs = {key: theirs[key] for key in ("objective", "gradient")}
    found = bench.probe("agreement.gradient", data, config, point, theirs).result
    yield Finding("Relative difference from TMB, with every data source", found)

    small = bench.new_folder()
    bench.probe("setting_up.example", small, True)
    start = small / "true_parameters.json"
    theirs = tmb("laplace", data=small, start=start, estimated=["sigma_r", "LL1"])
    found = bench.probe("agreement.laplace", small, theirs).result
    yield Finding("Laplace on the small stock, largest difference from TMB", found)


def slope_agreement(bench: Bench) -> Iterator[Finding]:
    found = bench.probe("slopes.agreement", bench.run_of("grid")).result
    yield Finding("Slopes against differences of the exact loop", found)


def search_race(bench: Bench) -> Iterator[Finding]:
    """It needs the `benchmark` extra."""
    found = bench.probe("search_race.race", bench.run_of("grid")).result
    yield Finding("Our search against CMA-ES", found)
