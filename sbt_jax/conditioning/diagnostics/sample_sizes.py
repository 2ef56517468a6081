"""The sample sizes that the compositions' residuals imply."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from sbt_jax.model.likelihoods.compositions import composition_theta
from sbt_jax.settings import Settings


def effective_sample_sizes(
    fits: pd.DataFrame, settings: Settings, scalars: Mapping[str, float]
) -> pd.DataFrame:
    """Factors on each fleet's N in its file, from the table `fit_compositions` of these settings.

    Francis's comes from the errors in mean age or length (his TA1.8), and McAllister and Ianelli's
    from the harmonic mean of the yearly sizes that the bins' errors imply. One year, or a perfect
    fit, gives no estimate. `next_weight` gives the likelihood the variance that Francis's finds.
    """
    observed, expected, label = fits["observed"], fits["expected"], fits["label"]
    by_year = fits.assign(
        mean_error=(observed - expected) * label,
        mean=expected * label,
        square=expected * label**2,
        spread=expected * (1 - expected),
        error=(observed - expected) ** 2,
    ).groupby(["source", "year"])
    years = by_year[["mean_error", "mean", "square", "spread", "error"]].sum()
    fitted = by_year["size"].first()
    sources = fitted.index.unique("source")
    weight = pd.Series([settings.weights.get(source, 1.0) for source in sources], sources)
    size = fitted.div(weight, level="source")
    errors = years["mean_error"] / np.sqrt(years["square"] - years["mean"] ** 2)

    def factor_on(sizes: pd.Series) -> pd.Series:
        return 1 / (errors * np.sqrt(sizes)).groupby("source").var()

    harmonic = 1 / (years["error"] / years["spread"]).groupby("source").mean()
    table = pd.DataFrame({
        "years": size.groupby("source").size(),
        "mean_input_size": size.groupby("source").mean(),
        "francis_factor": factor_on(size),
        "mcallister_ianelli_size": harmonic,
    })  # fmt: skip
    table["francis_size"] = table["francis_factor"] * table["mean_input_size"]
    table["mcallister_ianelli_factor"] = harmonic / table["mean_input_size"]
    table["weight"] = weight
    table["next_weight"] = weight * factor_on(_as_multinomial(fitted, settings, scalars))
    return table.replace(np.inf, np.nan).reset_index()


def _as_multinomial(size: pd.Series, settings: Settings, scalars: Mapping[str, float]) -> pd.Series:
    """The sizes of the multinomial samples that vary as much as the likelihood says."""
    form = settings.compositions.likelihood
    if form == "multinomial":
        return size
    fleets = size.index.get_level_values("source").str.removeprefix("composition.")
    total = size * [float(composition_theta(scalars, fleet)) for fleet in fleets]
    return total + 1 if form == "dirichlet" else size * (1 + total) / (size + total)
