"""The tables and figures of two grid axes, and of compositions' sizes and direct fleets' ages."""

import numpy as np
import pandas as pd
import pytest

import sbt_jax
from sbt_jax import report


def test_two_axes_show_each_cells_own_weight_and_objective(small_grid):
    cells = small_grid.table("cells")
    weights, objective = (cells.pivot_table(v, "m10", "h") for v in ("weight", "objective"))
    drawn = report.grid_level_pairs(small_grid).axes[0].images[0].get_array()
    np.testing.assert_allclose(drawn, 100 * weights)
    rise = (objective - objective.min(axis=None)).to_numpy()
    for pair, expected in [("h by m10", rise), ("m10 by h", rise.T)]:
        lines = report.grid_pair_profiles(small_grid, pair).axes[0].lines
        np.testing.assert_allclose([line.get_ydata() for line in lines], expected, atol=1e-8)
    with pytest.raises(sbt_jax.InputError, match="Did you mean 'h by m10'"):
        report.grid_pair_profiles(small_grid, "h by m1")


def test_panels_give_the_files_sample_sizes(small_fit, small_data):
    given = pd.read_csv(small_data / "length_freq.csv").query("Fishery == 1 and N > 0")["N"]
    texts = [text.get_text() for text in report.composition_fits(small_fit, "LL1").axes[0].texts]
    shown = [float(text.partition(", N ")[2]) for text in texts if ", N " in text]
    np.testing.assert_allclose(shown, given, rtol=0.05)


def test_a_direct_fleet_removes_its_own_ages_below_the_cap(small_fit):
    assert not small_fit.summary["harvest_cap"]
    ages = small_fit.table("direct_ages").merge(small_fit.table("sliced_ages"))
    assert len(ages) == len(small_fit.table("direct_ages"))
    for column in ("observed", "expected"):
        np.testing.assert_allclose(ages[column], ages["share"], atol=1e-9)
