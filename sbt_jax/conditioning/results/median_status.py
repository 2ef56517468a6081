"""The Kobe path of a grid or a posterior: each year's median over its stocks."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float

from sbt_jax.compute.workers import in_threads
from sbt_jax.conditioning.results.description import describe
from sbt_jax.conditioning.results.stock_tables import status_by_year
from sbt_jax.conditioning.setup.problem import Point, Problem

_STOCKS = 15  # each costs a search for MSY in every year


def median_status(
    latest: Float[np.ndarray, "stock"],
    weights: Float[np.ndarray, "stock"],
    stock_of: Callable[[int], tuple[Problem, Point]],
) -> dict[str, pd.DataFrame]:
    """The table `median_status`, from stocks at even steps of the `latest` TRO / TRO_msy.

    The middle one is the median, so the path ends where the run's own status lies.
    """
    (known,) = np.nonzero(~np.isnan(latest) & (weights > 0))
    if not len(known):
        return {}
    order = known[np.argsort(latest[known], kind="stable")]
    shares = np.cumsum(weights[order]) / weights[order].sum()
    chosen = order[np.searchsorted(shares, (np.arange(_STOCKS) + 0.5) / _STOCKS)].tolist()
    stocks = {stock: stock_of(stock) for stock in set(chosen)}
    found = in_threads(lambda own: status_by_year(own[0], describe(*own)), list(stocks.values()))
    paths = dict(zip(stocks, found, strict=True))
    years = pd.concat(paths[stock] for stock in chosen).groupby("year")
    return {"median_status": years.median()[years.size() == _STOCKS].reset_index()}
