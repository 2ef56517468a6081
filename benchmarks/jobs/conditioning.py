"""Fits, the grid, diagnostics and posteriors, as whole commands."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import mean
from typing import Any

from bench import NOT_CONVERGED, Bench, Process
from table import Row, Timing, Yardstick

_CHAINS = 4
_TEN_TIMES = "m0 = [0.4, 0.425, 0.45, 0.475, 0.5], psi = [1.5, 2.0]"
_HEALTH = ("max_rhat", "min_ess", "divergences", "draws")


def _tmb_cells(bench: Bench, count: int = 1) -> Yardstick | None:
    if not (cells := bench.tmb_cells):
        return None
    work = "one cell" if count == 1 else f"{count} times one cell"
    timing = Timing(count * mean(cell["seconds"] for cell in cells))
    return Yardstick(f"TMB, {work} (mean of {len(cells)})", timing, is_rival=True)


def cold_and_warm(
    job: str, cold: Process, warm: Process, beside: Yardstick | None, target: float, details: Any
) -> Iterator[Row]:
    """The target is for the empty cache."""
    aim = replace(beside, target=target) if beside else None
    yield Row(f"{job}, empty cache", cold.timing, aim, details)
    yield Row(f"{job}, warm cache", warm.timing, beside)


def beside_a_cold_fit(bench: Bench, target: float) -> Yardstick:
    done = bench.cold("fit", *bench.stock.arguments)
    return Yardstick("Cold fit, empty cache", done.timing, target=target)


def fit(bench: Bench) -> Iterator[Row]:
    command = "fit", *bench.stock.arguments
    cold, warm = bench.cold(*command), bench.warm(*command)
    details = {key: cold.result[key] for key in ("objective", "parameter_count")}
    details["tmb_cells"] = bench.tmb_cells
    yield from cold_and_warm("Cold fit", cold, warm, _tmb_cells(bench), 20, details)


def grid(bench: Bench) -> Iterator[Row]:
    command = "grid", *bench.stock.arguments
    cold, warm = bench.cold(*command), bench.warm(*command)
    cells = cold.result["cells"]
    gaps = [
        theirs["objective"] - ours["objective"]
        for theirs in bench.tmb_cells or []
        for ours in cells
        if ours["fixed"] == theirs["fixed"]
    ]
    beside, details = _tmb_cells(bench, len(cells)), {"tmb_objective_above_ours": gaps}
    yield from cold_and_warm(f"{len(cells)}-cell grid", cold, warm, beside, 1000, details)


def more_cells(bench: Bench) -> Iterator[Row]:
    few, many = (
        bench.warm("grid", *bench.stock.arguments, f"--set=grid.axes={{{axes}}}")
        for axes in (bench.stock.few_cells, f"{bench.stock.few_cells}, {_TEN_TIMES}")
    )
    base, larger = (f"{len(done.result['cells'])} cells" for done in (few, many))
    yield Row(f"Growth: {larger}, warm cache", many.timing, Yardstick.smaller(base, few.timing))


def diagnose(bench: Bench) -> Iterator[Row]:
    """The default peels, profile and jitters."""
    command = "diagnose", bench.run_of("fit"), "--set=diagnose.self_tests=0"
    cold, warm = bench.cold(*command), bench.warm(*command)
    beside = Yardstick("Warm cache", warm.timing, target=2)
    yield Row("Diagnostics, empty cache", cold.timing, beside)
    yield Row("Diagnostics, warm cache", warm.timing, _tmb_cells(bench))


def laplace(bench: Bench) -> Iterator[Row]:
    freed = [f"--set=selectivity.LL1.{n}.estimate=true" for n in ("rho_year", "rho_age", "sigma")]
    done = bench.cold("fit", *bench.stock.arguments, *freed)
    job = "Laplace fit of LL1's three hyperparameters, empty cache"
    yield Row(job, done.timing, beside_a_cold_fit(bench, 10), done.result["laplace"])


def _short_and_long(bench: Bench) -> list[Process]:
    """Samples of the fit. If anything is to compile, it is the short one that is run twice."""
    command = "sample", bench.run_of("fit"), f"--set=sample.chains={_CHAINS}"
    draws = bench.stock.draws
    return [bench.warm(*command, f"--set=sample.draws={own}") for own in (draws // 10, draws)]


def more_draws(bench: Bench) -> Iterator[Row]:
    draws = bench.stock.draws
    few, many = _short_and_long(bench)
    # So few draws are not meant to converge.
    base = replace(few.timing, flaws=tuple(set(few.timing.flaws) - {NOT_CONVERGED}))
    details = {key: many.result[key] for key in _HEALTH}
    details["min_ess_per_second"] = many.result["min_ess"] / many.timing.seconds
    beside = Yardstick.smaller(f"{_CHAINS} × {draws // 10:,} draws", base)
    yield Row(
        f"Growth: `sample`, {_CHAINS} × {draws:,} draws, warm cache", many.timing, beside, details
    )


def grid_posterior(bench: Bench) -> Iterator[Row]:
    total = _CHAINS * bench.stock.draws
    done = bench.cold("sample", bench.run_of("grid"), f"--set=sample.total_draws={total}")
    one = _short_and_long(bench)[1]
    beside = Yardstick("One fit's `sample`, warm cache", one.timing, target=4)
    job = f"The grid's posterior, {total:,} draws, empty cache"
    yield Row(job, done.timing, beside, {key: done.result[key] for key in _HEALTH})
