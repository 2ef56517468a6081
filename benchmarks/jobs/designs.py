"""Slopes through the closed loop, and the commands that use them."""

from collections.abc import Iterator
from dataclasses import replace

from bench import Bench
from table import Row, Timing, Yardstick

from jobs.closed_loop import projection

_SHARE_TIMED = 20  # slopes are timed on one replicate in this many


def _beside_a_projection(bench: Bench, target: float | None = None) -> Yardstick:
    done = bench.warm(*projection(bench, bench.stock.replicates))
    return Yardstick("Closed loop, warm cache", done.timing, target=target)


def slopes(bench: Bench) -> Iterator[Row]:
    count = bench.stock.replicates // _SHARE_TIMED
    done = bench.probe("slopes.users_gradient", bench.run_of("grid"), count)
    job = f"Slopes of {count:,} replicates by all of Cape Town's parameters"
    # Seconds of CPU would leave out a GPU's work, and the example is for timing those.
    seconds, unit = done.result["clock"], ""
    if bench.tmb is not None and bench.machine["platform"] == "cpu":
        seconds, unit = done.result["cpu"], ", in seconds of CPU"
    beside = Yardstick("A forward pass", Timing(seconds["forward"]), target=4)
    yield Row(job + unit, replace(done.timing, seconds=seconds["with_slopes"]), beside, done.result)


def design_steps(bench: Bench) -> Iterator[Row]:
    count = max(bench.stock.replicates // _SHARE_TIMED, 10)
    found = bench.probe("slopes.design_steps", bench.run_of("grid"), count).result["cpu"]
    beside = Yardstick("A forward pass", Timing(found.pop("forward")))
    for goals, seconds in found.items():
        job = f"A step of `design` for {goals}, {count:,} replicates, in seconds of CPU"
        yield Row(job, Timing(seconds), beside)


def design(bench: Bench) -> Iterator[Row]:
    """The default design. Its details have the constraints again, on a new seed."""
    count = bench.stock.replicates
    done = bench.cold("design", bench.run_of("grid"), "--replicates", count)
    found = done.result["design"]
    again = bench.untimed(
        *projection(bench, count), "--config", f"{done.out}/designed.toml", "--seed", 1
    ).result
    for own in found["constraints"]:
        own["new_seed"] = again["performance"][own["statistic"]]
        own["new_seed_error"] = again["performance_error"][own["statistic"]]
    job = "`design` of Cape Town under two constraints, empty cache"
    yield Row(job, done.timing, _beside_a_projection(bench, 100), found)


def monitoring(bench: Bench) -> Iterator[Row]:
    """Without designing anew, whose cost is that of `design`."""
    done = bench.cold(
        "monitoring", bench.run_of("grid"), "--replicates", bench.stock.replicates,
        "--plan=gt-every-2", "--no-retune", "--set=design.assessed_replicates=2",
    )  # fmt: skip
    job = "`monitoring` of one plan, not retuned, with two futures assessed, empty cache"
    yield Row(job, done.timing, _beside_a_projection(bench), {"plans": done.result["plans"]})
