"""Builds the JAX model from prepared inputs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sbt_jax.data.frame import Frame
from sbt_jax.data.inputs import Inputs
from sbt_jax.data.sexes import output_by_sex
from sbt_jax.model.biology import Mortality, Reproduction, StockRecruit
from sbt_jax.model.dynamics import SeasonFleets
from sbt_jax.model.free_scalar import FreeScalar
from sbt_jax.model.likelihoods.base import Likelihood
from sbt_jax.model.likelihoods.compositions import Compositions
from sbt_jax.model.likelihoods.cpue import Cpue
from sbt_jax.model.likelihoods.gene_tagging import GeneTagging
from sbt_jax.model.likelihoods.hsp import Hsp
from sbt_jax.model.likelihoods.pop import Pop
from sbt_jax.model.likelihoods.pop_by_sex import PopBySex
from sbt_jax.model.likelihoods.survey import Survey
from sbt_jax.model.likelihoods.tags import Tags
from sbt_jax.model.objective import Equations
from sbt_jax.model.parameters import Layout
from sbt_jax.model.reference_points import ReferenceYear
from sbt_jax.model.selectivity import CurveShape, Selectivity
from sbt_jax.model.series import Reporting
from sbt_jax.model.stock import DirectFleet, Fishery, RecruitmentPrior
from sbt_jax.settings.model import CPUE

LIKELIHOODS: dict[str, Any] = {
    "cpue": Cpue,
    "gene_tagging": GeneTagging,
    "pop": Pop,
    "hsp": Hsp,
    "tags": Tags,
    "aerial": Survey,
    "troll": Survey,
}


def assemble(inputs: Inputs, free: tuple[FreeScalar, ...], fixed: Mapping[str, float]) -> Equations:
    frame, settings = inputs.frame, inputs.frame.settings
    shapes = [_curve_shape(inputs, name) for name in inputs.block_years]
    blocks = {name: inputs.block_of_year(name) for name in inputs.block_years}
    selectivity = Selectivity.build(shapes, blocks, len(frame.ages))
    layout = Layout(
        fixed=np.array(list(fixed.values())),
        with_jacobian=np.False_,
        fixed_names=tuple(fixed),
        free=free,
        recruit_years=len(frame.years),
        cells=sum(shape.cells for shape in shapes),
        mean_cells=sum(shape.ages for shape in shapes if shape.has_mean),
    )
    knots = tuple(settings.biology.mortality_ages)
    extension = frame.tables.extension
    replaced = {} if extension is None else extension.biology(frame)
    stock_recruit = StockRecruit(replaced.get("stock_recruit"))
    model = Equations(
        layout=layout,
        mortality=replaced.get("natural_mortality")
        or Mortality(frame.mean_length[0, 0], settings.mortality, knots),
        output=replaced.get("reproductive_output") or reproduction(frame),
        stock_recruit=stock_recruit,
        selectivity=selectivity,
        fishery=_fishery(inputs, selectivity),
        recruitment_prior=RecruitmentPrior(
            frame.correlation_window or (0, 0), settings.recruitment.correlated_years
        ),
        reference_year=reference_year(inputs, inputs.reference_year, stock_recruit),
        reporting=Reporting(_adult_weight(frame), frame.first_year, settings.roles.spawning),
        likelihoods=_likelihoods(inputs, selectivity),
    )
    return model if extension is None else replace(model, user_terms=extension.terms(frame, model))


def _curve_shape(inputs: Inputs, name: str) -> CurveShape:
    curve = inputs.frame.settings.selectivity[name]
    return CurveShape(
        name=name,
        blocks=len(inputs.block_years[name]),
        youngest=curve.ages[0],
        oldest=curve.ages[1],
        flat_top=curve.flat_top,
        form=curve.form,
        marginal=curve.variance == "marginal",
        has_mean=curve.mean_curve,
    )


def _adult_weight(frame: Frame) -> np.ndarray:
    """Over the years and the one after them."""
    weight = frame.weight[frame.settings.roles.spawning]
    return np.vstack([weight, weight[-1:]]) * (frame.ages >= frame.settings.biology.adult_age)


def reproduction(frame: Frame) -> Any:
    """φ over the years and the one after them: an array, or a function of ψ."""
    options, year = frame.settings.reproduction, frame.output_years
    if options.form == "length":
        distinct, which = np.unique(frame.mean_length[:, 1], axis=0, return_inverse=True)
        return Reproduction(distinct, frame.sd_length, which[year], options.l50, options.l95)
    if options.form == "biomass":
        return _adult_weight(frame)
    if options.form == "by-sex":
        return np.mean(list(output_by_sex(frame).values()), axis=0)
    return np.tile(np.atleast_2d(options.ogive).mean(axis=0), (len(year), 1))


def _fishery(inputs: Inputs, selectivity: Selectivity) -> Fishery:
    frame, settings = inputs.frame, inputs.frame.settings
    direct, no_catch = {}, np.zeros(len(frame.years))
    for name, ages in inputs.removed_ages.items():
        youngest, oldest = settings.selectivity[name].ages
        reference = frame.age_mask(youngest, oldest, f"selectivity.{name}.ages")
        direct[name] = DirectFleet(
            ages=ages,
            fish=no_catch,
            weight=frame.weight[name],
            reference_ages=reference / reference.sum(),
            season=settings.season(name),
        )

    def season_fleets(season: int) -> SeasonFleets:
        names = [n for n in inputs.block_years if n != CPUE and settings.season(n) == season]

        def by_fleet(values: Mapping[str, Any], *ages: int) -> Any:
            stacked = np.reshape([values[n] for n in names], (len(names), len(frame.years), *ages))
            return np.ascontiguousarray(stacked.swapaxes(0, 1))

        return SeasonFleets(
            block=by_fleet(selectivity.block_of_year).astype(np.int32),
            weight=by_fleet(frame.weight, len(frame.ages)),
            catch=by_fleet(inputs.catch),
            removals=None,
            removed_tonnes=None,
            total_catch=no_catch,
            names=tuple(names),
        )

    borrowed = () if CPUE in inputs.block_years else ((CPUE, settings.roles.longline),)
    return Fishery((season_fleets(0), season_fleets(1)), direct, borrowed).with_catches(
        inputs.catch, np
    )


def reference_year(inputs: Inputs, calendar_year: int, curve: StockRecruit) -> ReferenceYear:
    frame, settings = inputs.frame, inputs.frame.settings
    year, fleets = calendar_year - frame.first_year, settings.catch.fleets
    catch = np.array([inputs.catch[name][year] for name in fleets])
    youngest, oldest = settings.biology.summary_f_ages
    averaged = frame.age_mask(youngest, oldest, "biology.summary_f_ages")
    return ReferenceYear(
        share=catch / catch.sum(),
        weight=np.array([frame.weight[name][year] for name in fleets]),
        in_season=np.array([[settings.season(n) == s for n in fleets] for s in (0, 1)], float),
        f_weight=averaged * frame.weight[settings.roles.spawning][year],
        year=year,
        stock_recruit=curve,
        fleets=tuple(fleets),
    )


def _likelihoods(inputs: Inputs, selectivity: Selectivity) -> dict[str, Likelihood]:
    frame, form = inputs.frame, inputs.frame.settings.compositions.likelihood
    likelihoods: dict[str, Likelihood] = {}
    if inputs.compositions:
        blocks = selectivity.block_of_year
        likelihoods["compositions"] = Compositions.build(inputs.compositions, blocks, form)
    for name, rows in inputs.observations.items():
        if name in LIKELIHOODS:
            kind = PopBySex if rows.get("by_sex") else LIKELIHOODS[name]
            likelihoods[name] = kind.build(rows, len(frame.years), len(frame.ages))
    return likelihoods
