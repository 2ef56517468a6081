"""The files that a program reads, and the ages that simulated pairs are given."""

import io

import numpy as np
import pandas as pd
import pytest
from procedures.cape_town_files import numbers
from projection_support import experiment
from scipy import stats

import sbt_jax
from sbt_jax.data.folder import read_tables
from sbt_jax.data.frame import Frame
from sbt_jax.projection.future.randomness import Process, Stream, host_uniforms
from sbt_jax.projection.monitoring.observations import ages_at_capture
from sbt_jax.projection.monitoring.simulated_pairs import age_at_birth, pairs_by_age, pop_partners
from sbt_jax.projection.procedures.outside.number_rows import rows_as_text
from sbt_jax.projection.procedures.outside.program_inputs import aged_pops


def test_whole_numbers_are_written_as_they_are():
    edges = np.array([0, *(10**n + step for n in range(13) for step in (-1, 0, 1)), 2**32])
    for values in (edges, edges[edges < 10_000], edges[edges < 1000], edges[edges < 2**32]):
        read = np.loadtxt(io.BytesIO(rows_as_text(values, values[::-1])), int)
        np.testing.assert_array_equal(read.T, [values, values[::-1]])


def test_the_hosts_uniforms_are_the_loops(x64):
    (theirs,) = Stream(np.array(7), np.array(3)).uniforms(np.array(2030), {Process.POP_AGES: 5})
    ours = host_uniforms(7, np.array(3), Process.POP_AGES, np.array(2030), np.arange(5))
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize(("count", "replicates"), [(3, 2000), (500, 12), (None, 1)])
def test_pairs_get_ages_by_their_chances(small_fit, count, replicates):
    plan = experiment(small_fit).loop.plan
    partners, cell = pop_partners(plan), (-3, -8)
    years, _, ages = partners.shape
    adults, output = np.arange(ages, 0.0, -1), np.arange(ages) ** 2.0
    comparisons = adults * partners[cell]
    record = {
        "adults": np.broadcast_to(adults, (replicates, years, ages)),
        "output": np.broadcast_to(output, (replicates, years, ages)),
    }
    pairs = np.zeros((replicates, years, years))
    pairs[:, *cell] = count or comparisons.sum() - 1
    _, by_age = pairs_by_age(plan, 0, np.arange(replicates), record, pairs)
    assert (by_age.sum(axis=1) == pairs[:, *cell]).all()
    assert (by_age <= comparisons).all() and (by_age >= 0).all()
    if count:
        expected = (comparisons * output[age_at_birth(plan)[cell]])[comparisons > 0]
        found = by_age.sum(axis=0)[comparisons > 0]
        assert stats.chisquare(found, expected / expected.sum() * found.sum()).pvalue > 0.01


def test_real_pops_keep_their_totals_when_spread_over_ages(real_data):
    settings = sbt_jax.load_settings()
    frame = Frame(read_tables(real_data, settings), settings, 2022)
    rows = frame.tables["POPs"].query("Comps > 0")
    aged, keys = aged_pops(frame, rows), [rows["Cohort"], rows["CaptureYear"]]
    np.testing.assert_array_equal(
        aged.groupby(["cohort", "capture_year"])[["nK", "nC"]].sum(),
        rows.groupby(keys)[["NPOPS", "Comps"]].sum(),
    )
    exact = pd.DataFrame(ages_at_capture(frame, rows) * rows[["Comps"]].to_numpy(), rows.index)
    exact = exact.groupby(keys).sum().stack()
    written = aged.set_index(["cohort", "capture_year", "age"])["nC"].reindex(exact.index)
    assert 0 < (written.fillna(0) - exact).abs().max() <= 1


def test_the_files_hold_what_the_run_reports(small_fit, tmp_path):
    """The program also empties a file, which must be whole again at the next decision."""
    script = f"""year=$(awk 'NR == 2 {{ print $3 }}' sbtOMdata)
        cp -r . {tmp_path}/$year; : > POP_proj.dat; echo "$year $year" > tacfile"""
    config = {"procedure.command": ["sh", "-c", script], "projection.legacy_tables": True}
    config |= {"monitoring.cpue.missing": [2027], "projection.current_tac": 11_000}
    run = sbt_jax.project(small_fit, tmp_path / "p", config, replicates=1)
    assert any("-11 in sbtOMdata" in warning for warning in run.summary["warnings"])
    assert numbers(tmp_path / "2027" / "sbtOMdata").tolist() == [
        *(2026, 2050, 2027, 2026, 12_000, 11_000), *[-11] * 75,
    ]  # fmt: skip

    values, sampled = (
        numbers(tmp_path / "2033" / "sbtOMdata"),
        run.arrays("monitoring").isel(replicate=0),
    )
    heading, tacs, cpue, biomass, aerial, tags = np.split(values, np.cumsum([4, 8, 5, 5, 6]))
    assert heading.tolist() == [2026, 2050, 2033, 2032]
    assert tacs.tolist() == [12_000] * 2 + [2027] * 3 + [2030] * 3
    seen = sampled.sel(year=slice(2026, 2030))
    np.testing.assert_array_equal(cpue, seen["cpue"].where(seen["year"] != 2027, -11))
    np.testing.assert_array_equal(aerial, [*seen["aerial"].to_numpy(), -11])
    np.testing.assert_array_equal(
        tags[50:], [*seen["gene_tag_matches"][:4].to_numpy(), *[-11] * 21]
    )
    weights = 1000 * small_fit.arrays("stock")["weight"].sel(fleet="LL1")[-1].to_numpy()
    assert biomass[1] == -11 and all(weights[4] < own < weights[-1] for own in (biomass / cpue)[2:])

    written = np.loadtxt(tmp_path / "2048" / "POP_proj.dat", int)
    reported = pd.read_csv(run.path / "projection.s12a", sep=r"\s+")
    reported = reported.query("cohort <= 2041 and adult_year <= 2045").iloc[:, 2:7].to_numpy()
    assert written[:, 3].sum() > 50 and sorted(written.tolist()) == sorted(reported.tolist())


def test_a_legacy_tables_cell_is_that_of_the_grid(small_grid):
    planned = experiment(small_grid)
    drawn = small_grid.table("reference_set")["cell"][:25]
    assert planned.cell_of_member[planned.member_of_replicate].tolist() == drawn.tolist()
