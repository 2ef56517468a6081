"""Every setting of the model and the future changes what is computed, or is reported as unused."""

import hashlib
import re
from collections import namedtuple
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import sbt_jax
from sbt_jax.conditioning.ensemble import Ensemble, Member
from sbt_jax.conditioning.setup.input_warnings import input_warnings
from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.conditioning.setup.scalars import DEFAULTS
from sbt_jax.projection.future.start import recipe_for
from sbt_jax.projection.loop import experiment
from sbt_jax.projection.procedures.cape_town import adult_model, procedure
from sbt_jax.settings.layers import by_path, keys_within
from sbt_jax.settings.schema import MANAGEMENT_TABLES, ModelSettings

# Another value for each setting that cannot simply be nudged, by the end of its key.
OTHER = {
    "last_year": 2020,
    "exclude": ["troll", "tags", "cpue"],
    "mortality": "length",
    "biology.mortality_ages": [1, 3, 7, 12],
    "biology.reference_year": 2020,
    "reproduction.form": "biomass",
    "reproduction.ogive": {"reproduction": {"form": "ogive", "ogive": [0.0] * 4 + [1.0] * 12}},
    "growth": {
        "reproduction.form": "by-sex",
        "reproduction.male.growth": {"linf": 190, "k": 0.2, "cv": 0.1},
    },
    "spawning_share": [[100.0, 0.5], [200.0, 1.0]],
    "length_weight": [{"a": 2e-5, "b": 3.0}],
    "roles.longline": "Australia",
    "roles.surface": "LL1",
    "roles.spawning": "LL1",
    "catch.fleets": ["LL1", "Indonesia", "LL4", "Australia"],
    "catch.direct": [],
    "compositions.likelihood": "dirichlet",
    "compositions.sliced": ["LL1"],
    "compositions.theta": "by-fleet",
    "cpue.drop_years": [2000],
    "cpue.q_changes": [2008],
    "close_kin.adult_age_prior": "indonesia",
    "juvenile_age": 6,
    "years": [1991, 2001],
    "form": "random-walk",
    "variance": {"form": "gmrf", "variance": "marginal", "rho_year": 0.2, "rho_age": 0.2},
    "rho_cohort": {"form": "gmrf", "rho_cohort": 0.1, "rho_year": 0.2, "rho_age": 0.2},
    "projection.current_tac": 11_000.0,
    "projection.tac_first_year": 2025,
    "projection.fleets": ["Indonesia", "LL1", "Australia"],
    "projection.set_shares": [[1.0, 1.0, 1.0]] * 3,
    "projection.selectivity.ages": [4, 8],
    "recruitment.years": 6,
    "schedule.first_decision": 2026,
    "missing": ["+1"],
    "missing_juveniles": ["+1"],
    "missing_adults": ["+1"],
    "until": "+1",
    "creep_form": "log-linear",
    **{f"{kind}_from": [["+2", 9]] for kind in ("releases", "scanned", "juveniles", "adults")},
    **{f"change.{kind}": [["+2", 0.9]] for kind in ("growth", "mortality", "recruitment")},
    "change.mortality_ages": [1, 2],
    "uptake.share": [0.9] * 3,
    "selectivity.process": "fitted",
    "selectivity.centre": "prior",
    "selectivity.first_step": "+1",
    "monitoring.cpue.creep": 0.01,
    "monitoring.gene_tagging.q": 0.9,
    "procedure.name": "close-kin-index",
    "procedure.command": ["sh"],
    "procedure.files": [__file__],
    "procedure.parameters.tac": 9000.0,
    "adult_model.output": [1.0] * 16,
}
SPARSE = {
    "exclude": ["troll", "tags", "aerial", "pop", "hsp", "gene_tagging", "composition.CPUE"],
    "parameters.m30": 0.5,
    "mortality": "length",
    "reproduction.form": "biomass",
}
# The sparse context sets these, needs them to be valid, or makes no difference to them.
TRIED_ONCE = [
    "reproduction.form", "selectivity.CPUE.ages", "fleets",
    *(f"selectivity.{name}" for name in ("LL1", "LL2", "LL3", "LL4", "Indonesia", "Australia")),
]  # fmt: skip


def changed(path, value):
    """A layer of settings in which this one has another value."""
    key = ".".join(path)
    ending = max((end for end in OTHER if f".{key}".endswith(f".{end}")), key=len, default=None)
    if ending == "procedure.name":
        return OTHER[ending]
    if ending and isinstance(OTHER[ending], dict):
        return OTHER[ending] if path[0] == "reproduction" else {".".join(path[:-1]): OTHER[ending]}
    if ending:
        return {key: OTHER[ending] if OTHER[ending] != value else "piecewise"}
    if path[-1] in ("number", "season"):
        return {key: 3 - value if path[-1] == "season" else value + 10}
    return {key: nudged(value["start"] if isinstance(value, dict) else value)}


def nudged(value):
    if isinstance(value, list):
        return [*value[:-1], nudged(value[-1])]
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return value + 1
    assert isinstance(value, float), "a new kind of setting needs an entry in OTHER"
    return value * 1.02 if value else 0.02


def every_setting(settings, tables):
    found = by_path(settings.model_dump())
    for path in [path for path in found if isinstance(found[path], dict)]:
        found[path] = {"start": found[path]["start"]}
    return {path: value for path, value in found.items() if path[0] in tables}


def digest(tree):
    """Of the arrays, and of the structure that a program is traced from."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in leaves)).digest()


def named(warnings):
    found = (re.match(r"Settings? (.*) ha(s|ve) no effect", warning) for warning in warnings)
    return {key for match in found if match for key in match[1].split(", ")}


@pytest.mark.parametrize("context", [{}, SPARSE], ids=["every source", "few sources"])
def test_every_setting_of_the_model(small_problem, context):
    base = small_problem(context)
    tables, before = base.frame.tables, digest(base.unsettled)
    settings = every_setting(base.settings, ModelSettings.model_fields.keys() - {"extension"})
    settings |= {("weights", name): 1.0 for name in base.settings.sources}
    settings |= {("parameters", name): own.value or 0.2 for name, own in DEFAULTS.items()}
    settings |= {("compositions", "first_bin", name): 2 for name in base.settings.catch.fleets}
    assert len(settings) > 170
    idle = {}
    for path, value in settings.items():
        if context and keys_within([".".join(path)], TRIED_ONCE):
            continue
        layer = changed(path, value)
        other = sbt_jax.load_settings(layer, base=base.settings)
        try:
            if digest(Problem.build(tables, other).unsettled) == before:
                idle[".".join(path)] = layer
        except sbt_jax.InputError:
            assert path[-1] == "number", path  # a direct fleet has then lost its compositions
    together = Problem.build(tables, sbt_jax.load_settings([*idle.values()], base=base.settings))
    reported = named(input_warnings(together.inputs, together.plan))
    assert set(idle) - reported == set()
    # Nothing that matters is reported. A GMRF's keys come with its correlations.
    assert {key.rpartition(".")[2] for key in reported - set(idle)} <= {"years", *OTHER["variance"]}
    assert not keys_within(
        reported - set(idle), [f"selectivity.{n}" for n in base.inputs.block_years]
    )
    assert {"weights.composition.LL4", "troll.age"} <= set(idle)
    assert ("parameters.m0" in idle) == ("selectivity.CPUE.sigma" in idle) == bool(context)


@pytest.fixture
def prepared(small_problem, monkeypatch):
    """A future's arrays and warnings, with the inputs of each compiled step in its place."""
    problem = small_problem()
    ensemble = Ensemble([Member(problem, None)], np.zeros(1, int), point_estimates=True)
    recipes = []

    def starts(_, settings, monitored):
        recipes.append(recipe_for(problem, settings, monitored))
        return [Starts(Past(Cpue(0.1)) if monitored else None)], None

    monkeypatch.setattr(experiment, "starts", starts)
    monkeypatch.setattr(procedure, "build_guides", lambda *_: None)
    monkeypatch.setattr(adult_model, "_output_program", lambda _, psi: np.arange(16.0) ** psi)

    def prepare(*layers):
        settings = sbt_jax.load_settings(layers, base=problem.settings)
        with jax.enable_x64(True):
            made = experiment.prepare(ensemble, settings)
        times = [value for value in vars(made.timetable).values() if not isinstance(value, tuple)]
        return SimpleNamespace(digest=digest((made.loop, recipes[-1], times)), made=made)

    return prepare


Starts, Past, Cpue = (namedtuple("Part", name) for name in ("past", "cpue", "sd"))
# These choose the futures that are drawn, or what is kept or reported, or belong to `tune`.
NOT_IN_THE_LOOP = [
    "projection.replicates", "projection.laplace", "projection.detailed_replicates",
    "projection.legacy_tables", "performance.later_year", "performance.limit", "tuning",
    "design",
]  # fmt: skip
SHORT = {"projection.final_year": 2031, "performance": {"tuning_year": 2029, "later_year": 2030}}


@pytest.mark.parametrize("name", ["cape-town", "constant"])
def test_every_setting_of_the_future(prepared, name):
    context = [SHORT, {"procedure.name": name}]
    base = prepared(*context)
    settings = every_setting(base.made.settings, MANAGEMENT_TABLES)
    settings |= {("procedure", "parameters", "tac"): 0.0} if name == "constant" else {}
    assert len(settings) > 100 and not base.made.warnings
    idle = set()
    for path, value in settings.items():
        if keys_within([key := ".".join(path)], NOT_IN_THE_LOOP):
            continue
        other = prepared(*context, changed(path, value))
        if key in named(other.made.warnings):
            idle.add(key)
        else:
            assert other.digest != base.digest, key
    of_any = {
        "projection.recruitment.years", "projection.selectivity.alternate_with",
        "monitoring.cpue.q_years", "monitoring.always", "procedure.files", "procedure.timeout",
        "projection.legacy_age_replicates", "projection.selectivity.centre",
        "projection.change.mortality_ages", "projection.uptake.pay_back",
        "adult_model.other_starts",
    }  # fmt: skip
    if name == "cape-town":
        assert idle == of_any
    else:
        assert {"cape_town.largest_change", "monitoring.gene_tagging.q", "schedule.cpue_lag"} < idle
        assert set(keys_within(idle, ["projection"])) < of_any


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"monitoring.gene_tagging": {"adaptive": False, "extra_scanned": 9}}, "adaptive is false"),
        ({"monitoring.cpue.missing": [1, 2]}, 'is written in quotes, as "+1"'),
        ({"performance.later_year": 2060}, "p_later_above is left out"),
        ({"projection.recruitment": {"multiplier": 0.5, "years": 0}}, "years is 0"),
        ({"adult_model": {"psi": 2.0, "output": [1.0] * 16}}, "adult_model.psi has no effect"),
        ({"projection.selectivity": {"drift": 0.25, "step_years": 40}}, "no step of the curves"),
        ({"projection.tacs": [12.0, 12.0, 12.0]}, "projection.tacs is only 12 t"),
        ({"projection.tacs": [12e3, 12e3, 12e6]}, "12,000,000 t. Is it in kilograms?"),
        ({"projection.current_tac": 12.0}, "current_tac is only 12 t"),
        ({"cape_town": {"largest_change": 3.0, "smallest_change": 0.0}}, "change is only 3 t"),
        ({"cape_town.smallest_change": 0.1}, "smallest_change is only 0.1 t"),
        ({"cape_town.gene_tag_low": 1.0}, "Is it in millions?"),
        ({"monitoring.cpue.creep": 0.5}, "For 0.5%, write 0.005"),
        ({"projection.unaccounted": [11.0, 1.0, 20.0]}, "For 20% more, write 1.2"),
        ({"projection.tac_first_year": 2023}, "projection.tacs end in 2025"),
        ({"performance.tuning_year": 2030}, "2030 is not after the tuning year"),
    ],
)
def test_a_doubtful_future_gets_one_warning(prepared, changes, said):
    (warning,) = prepared(SHORT, changes).made.warnings
    assert said in warning


def test_no_shipped_study_gets_a_warning(prepared):
    for name, study in sbt_jax.studies().items():
        if study["kind"] == "projection":
            assert prepared(name).made.warnings == (), name


def test_what_an_extension_replaces_is_unused(small_data, small_config):
    changes = ["siler-mortality", {"mortality": "length", "parameters": {"m4": 0.2, "m0": 0.5}}]
    replaced, scalar = sbt_jax.check(small_data, [small_config, *changes])["warnings"]
    assert "mortality" in named([replaced]) and "extension defines natural_mortality" in replaced
    assert scalar.startswith("Setting parameters.m4 has no effect")
