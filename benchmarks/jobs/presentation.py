"""A fit's report and the whole demo."""

from collections.abc import Iterator

from bench import Bench
from table import Row

from jobs.conditioning import beside_a_cold_fit


def report(bench: Bench) -> Iterator[Row]:
    done = bench.cold("report", bench.run_of("fit"))
    yield Row("A fit's report", done.timing, beside_a_cold_fit(bench, 0.5))


def demo(bench: Bench) -> Iterator[Row]:
    """It has its own stock, and one size."""
    yield Row("The demo, empty cache", bench.cold("demo").timing, beside_a_cold_fit(bench, 6))
