"""Settings: layers, and refusals that name the key."""

import pytest

import sbt_jax
from sbt_jax.settings.load import parse_assignments


def test_later_layers_change_only_what_they_name(tmp_path):
    (tmp_path / "mine.toml").write_text(
        "\ufeffselectivity.LL1.sigma = 0.4\ncatch.ll1_case = 2\n", "utf-8"
    )
    changes = parse_assignments(["selectivity.LL1.sigma.estimate=true", "mortality=length"])
    settings = sbt_jax.load_settings(["no-hsp", tmp_path / "mine.toml", changes])
    curve = settings.selectivity["LL1"]
    assert (curve.sigma.estimate, curve.sigma.start, curve.ages) == (True, 0.4, [2, 17])
    assert (settings.catch.ll1_case, settings.catch.direct) == (2, ["LL4"])
    assert (settings.exclude, settings.mortality) == (["troll", "hsp"], "length")
    assert sbt_jax.load_settings(settings.as_table()) == settings


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("last_yaer=2020", "Did you mean 'last_year'?"),
        ("h=0.8", "Did you mean 'parameters.h'?"),
        ("exclude=hsp", "Write a list in brackets"),
        ("catch.unaccounted=FALSE", "Write true or false"),
        ("catch.diret=[]", "Did you mean 'direct'?"),
        ("parameters.m1O=0.1", "Did you mean 'm10'?"),
        ('exclude=["hsps"]', "Did you mean 'hsp'?"),
        ("selectivity.LL9.sigma=1", "unknown fleet 'LL9'"),
        ("last_year=2020.5", "Setting last_year"),
        ("last_year=2031", "last_year"),
        ("last_year", "write key=value"),
        ("catch.ll1_case=3", "Setting catch.ll1_case"),
        ("catch.ll1_case=true", "Setting catch.ll1_case"),
        ("cpue.ages=[9, 5]", "must not exceed"),
        ("cpue.ages=[5, 40]", "cpue.ages: age 40 is beyond"),
        ("selectivity.LL1.ages=[2, 40]", "selectivity.LL1.ages: needs age 40"),
        ("selectivity.LL1.years=[2000, 1990]", "must increase"),
        ("selectivity.LL1.rho_age=1.0", "selectivity.LL1.rho_age: 1 is impossible"),
        ("selectivity.LL1.sigma=0", "selectivity.LL1.sigma: 0 is impossible"),
        ("selectivity.LL1.rho_cohort=0.2", "has a cohort term"),
        ('selectivity.LL1={form="gmrf", variance="marginal"}', "no marginal variant"),
        ('selectivity.LL1={form="random-walk", sigma={estimate=true}}', "a penalty, not a density"),
        ("parameters.h=0.2", "between 0.2 and 1"),
        ("parameters.h=nan", "finite"),
        ("parameters.m10=0.5", "m10 (0.5) must be below m0"),
        ("parameters.m30={start=0.9, bounds=[0.1, 0.5]}", "must lie between 0.1 and 0.5"),
        ("parameters.m10={bounds=[0.05, 0.2]}", "need estimate = true"),
        ("parameters.B0={estimate=false}", "needs a value"),
        ('parameters.m30.prior={distribution="normal", mean=0.4, sd=0.1}', "prior.scale"),
        ("tags.overdispersion=0.5", "Setting tags.overdispersion"),
        ("weights.cpue=-1", "Setting weights.cpue"),
        ('reproduction={form="ogive", ogive=[0, 1]}', "a value for each age from 0 to 15"),
        ("biology.reference_year=1987", "not a year with catch"),
    ],
)
def test_an_impossible_setting_is_refused_by_name(command, small_data, small_config, change, words):
    result = command("check", small_data, "--config", small_config, "--set", change)
    assert (result.status, result.out) == (2, "")
    assert words in result.err


def test_check_gives_each_prior_in_natural_units_and_spots_the_wrong_scale(
    small_data, small_config
):
    report = sbt_jax.check(small_data, [small_config, {"parameters.m10.estimate": True}])
    assert report["priors"]["m10"]["range_95"] == pytest.approx((0.03085, 0.3241), rel=1e-3)
    assert report["priors"]["B0"] == {"scale": "log", "range_95": None} and not report["warnings"]
    meant_as_natural = {"distribution": "normal", "scale": "log", "mean": 0.1, "sd": 0.06}
    m10 = {"parameters.m10": {"estimate": True, "prior": meant_as_natural}}
    assert "on that scale?" in sbt_jax.check(small_data, [small_config, m10])["warnings"][0]


def test_an_unknown_study_suggests_the_nearest(command, small_data):
    assert "Did you mean 'no-hsp'?" in command("check", small_data, "--config", "nohsp").err
    assert "no-close-kin" in command("studies").out


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("in_one_layer", [True, False])
def test_a_shared_theta_and_a_fleets_own_are_both_kept(order, in_one_layer):
    changes = ["parameters.composition_theta=10", "parameters.composition_theta.LL1=3"][::order]
    layers = [changes] if in_one_layer else [[change] for change in changes]
    chosen = sbt_jax.load_settings([*map(parse_assignments, layers)]).parameters
    assert {name: (c.estimate, c.start) for name, c in chosen.items()} == {
        "composition_theta": (False, 10),
        "composition_theta.LL1": (False, 3),
    }


def test_excluding_another_source_says_that_the_troll_index_comes_in(small_data, small_config):
    for exclude, expected in [(["hsp"], 1), (["hsp", "troll"], 0), ([], 0)]:
        notes = sbt_jax.check(small_data, [small_config, {"exclude": exclude}])["notes"]
        assert sum("troll index is fitted" in note for note in notes) == expected


def test_json_may_give_a_list_of_one_bare_as_r_does():
    given = '["reclow", {"exclude": "hsp", "grid": {"axes": {"h": 0.7}}, "projection.tacs": 9000}]'
    table = {"exclude": ["hsp"], "grid": {"axes": {"h": [0.7]}}, "projection.tacs": [9000]}
    assert sbt_jax.load_settings(given) == sbt_jax.load_settings(["reclow", table])
    with pytest.raises(sbt_jax.InputError, match="not JSON"):
        sbt_jax.load_settings('{"exclude": }')
