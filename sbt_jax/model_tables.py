"""A comparison of models as the terminal and the report show it."""

from collections.abc import Iterator, Mapping
from typing import Any

from sbt_jax.names import source_name


def model_tables(summary: Mapping[str, Any]) -> Iterator[tuple[str, list[str], list[list[str]]]]:
    """The title, headings and rows of each table."""
    models = [
        [
            m["model"],
            f"{m['parameters']:,}",
            _fixed(m["log_evidence"], 1),
            _fixed(m["probability"], 3),
        ]
        for m in summary["models"]
    ]
    yield (
        "Evidence: higher is better",
        ["Model", "Parameters", "Log evidence", "Probability"],
        models,
    )
    if terms := summary["terms"]:
        cells = {(row["source"], row["model"]): _fixed(row["negative_log"], 1) for row in terms}
        yield "Negative log-likelihood at the fit: lower is closer", *_by_source(cells)
    if loo := summary["loo"]:
        cells = {
            (row["source"], row["model"]): f"{row['difference']:.1f} ± {row['difference_se']:.1f}"
            if row["difference"]
            else f"best, {row['elpd']:,.1f}"
            for row in loo
        }
        yield "PSIS-LOO: the difference from the best, with its standard error", *_by_source(cells)


def _fixed(value: float | None, decimals: int) -> str:
    return "n/a" if value is None else f"{value:,.{decimals}f}"


def _by_source(cells: dict[tuple[str, str], str]) -> tuple[list[str], list[list[str]]]:
    sources, models = (list(dict.fromkeys(names)) for names in zip(*cells, strict=True))
    return ["Source", *models], [
        [source_name(source), *(cells[source, m] for m in models)] for source in sources
    ]
