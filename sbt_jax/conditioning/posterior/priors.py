"""The prior density of each estimated scalar, to set beside its posterior."""

from math import isfinite

import numpy as np
import pandas as pd
import xarray as xr
from numpy import ndarray
from scipy import stats

from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.conditioning.setup.scalar_ranges import interval, on_scale
from sbt_jax.model.free_scalar import FreeScalar

_POINTS = 201


def prior_table(problem: Problem, posterior: xr.Dataset) -> pd.DataFrame:
    """In natural units, over the draws and a little beyond. Where other scalars bound one, they are
    at their medians. A flat prior without two ends has no density, and so no rows.
    """
    free = [scalar for scalar in problem.layout.free if scalar.name in posterior]
    known = problem.fixed | {scalar.name: float(posterior[scalar.name].median()) for scalar in free}
    parts = [pd.DataFrame({"scalar": "", "value": [], "density": []})]
    for scalar in free:
        draws, (low, high) = posterior[scalar.name].to_numpy(), interval(scalar, known)
        reach = np.ptp(draws)
        values = np.linspace(
            max(low, draws.min() - reach), min(high, draws.max() + reach), _POINTS + 2
        )[1:-1]
        if (density := prior_density(scalar, known, values)) is not None:
            parts.append(pd.DataFrame({"scalar": scalar.name, "value": values, "density": density}))
    return pd.concat(parts, ignore_index=True)


def prior_density(scalar: FreeScalar, known: dict[str, float], values: ndarray) -> ndarray | None:
    scaled, slope = on_scale(scalar, known, np.append(values, interval(scalar, known)))
    if isfinite(scalar.sd):
        law = stats.norm(scalar.mean, scalar.sd)
        return law.pdf(scaled[:-2]) * slope[:-2] / np.diff(law.cdf(scaled[-2:]))
    width = scaled[-1] - scaled[-2]
    return slope[:-2] / width if isfinite(width) else None
