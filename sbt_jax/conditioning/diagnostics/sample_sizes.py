"""The sample sizes that the compositions' residuals imply."""

import numpy as np
import pandas as pd


def effective_sample_sizes(fits: pd.DataFrame) -> pd.DataFrame:
    """Factors on each fleet's N, from a run's `fit_compositions` table.

    Francis's comes from the errors in mean age or length (his TA1.8), and McAllister and Ianelli's
    from the harmonic mean of the yearly sizes that the bins' errors imply. One year, or a perfect
    fit, gives no estimate.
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
    size = by_year["size"].first()
    standardised = years["mean_error"] / np.sqrt((years["square"] - years["mean"] ** 2) / size)
    harmonic = 1 / (years["error"] / years["spread"]).groupby("source").mean()
    table = pd.DataFrame({
        "years": size.groupby("source").size(),
        "mean_input_size": size.groupby("source").mean(),
        "francis_factor": 1 / standardised.groupby("source").var(),
        "mcallister_ianelli_size": harmonic,
    })  # fmt: skip
    table["francis_size"] = table["francis_factor"] * table["mean_input_size"]
    table["mcallister_ianelli_factor"] = harmonic / table["mean_input_size"]
    return table.replace(np.inf, np.nan).reset_index()
