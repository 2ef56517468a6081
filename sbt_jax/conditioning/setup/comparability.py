"""Whether two models' likelihoods are of the same data, and what their priors lack."""

from collections.abc import Iterator
from math import isfinite

import numpy as np
from scipy.special import ndtr

from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.conditioning.setup.scalar_ranges import interval, on_scale
from sbt_jax.model.free_scalar import FreeScalar

# What is observed, and of what; not how it is predicted.
_OBSERVED = (
    "year", "cohort", "cohort1", "cohort2", "covariate", "index", "successes", "trials", "returns",
    "releases", "shares", "size", "first", "last", "weight",
)  # fmt: skip


def data_differences(first: Problem, second: Problem) -> Iterator[str]:
    """Each way in which the two are fitted to different data."""
    ours, theirs = (set(problem.sources["used"]) for problem in (first, second))
    if ours != theirs:
        yield f"only one of them fits {', '.join(sorted(ours ^ theirs))}"
    reported = [own.frame.up_to_last_year("catch").to_numpy() for own in (first, second)]
    if not np.array_equal(*reported):
        yield "their reported catches differ"
    for source in sorted(first.inputs.observations.keys() & second.inputs.observations.keys()):
        one, other = (problem.inputs.observations[source] for problem in (first, second))
        if not all(np.array_equal(one[key], other[key]) for key in _OBSERVED if key in one):
            yield f"the observations, sample sizes or weights of {source} differ"
    forms = {problem.settings.compositions.likelihood for problem in (first, second)}
    if len(forms) > 1 and first.inputs.compositions:
        yield f"their compositions are {' and '.join(sorted(forms))}, which are on different scales"
    if ours == theirs and _declared(first) != _declared(second):
        yield "their extensions' observations or weights differ"


def _declared(problem: Problem) -> tuple[dict, dict]:
    extension, names = problem.frame.tables.extension, problem.extension_components
    rows = extension.rows(problem.frame) if extension and names else {}
    weights = {name: problem.settings.weights.get(name, 1.0) for name in names}
    return {name: table.to_dict("list") for name, table in rows.items()}, weights


def unchecked_observations(problems: list[Problem]) -> list[str]:
    """A warning, if terms whose data are written into different files could be of other data."""
    extensions = [own.frame.tables.extension for own in problems if own.extension_components]
    if len({own.file.source for own in extensions if own and not own.sources}) < 2:
        return []
    return [
        "The extensions differ and declare no OBSERVATIONS, so nothing has checked that their "
        "terms are of the same data. If they are not, this comparison means nothing."
    ]


def improper_priors(problem: Problem, scalars: dict[str, float]) -> set[str]:
    """The parts whose priors lack a constant. Evidence compares only where these are the same."""
    flat = {
        f"the flat prior on {scalar.name}"
        for scalar in problem.layout.free
        if not isfinite(scalar.sd) and not np.isfinite(_ends(scalar, scalars)).all()
    }
    walks = [shape for shape in problem.unsettled.selectivity.shapes if shape.form == "random-walk"]
    return flat | {
        f"the random walk of {shape.name} with {shape.cells} cells and SDs "
        + str([scalars[f"selectivity.{shape.name}.{key}"] for key in ("sigma", "smooth")])
        for shape in walks
    }


def _ends(scalar: FreeScalar, scalars: dict[str, float]) -> np.ndarray:
    return on_scale(scalar, scalars, np.array(interval(scalar, scalars)))[0]


def log_prior_mass(problem: Problem, scalars: dict[str, float]) -> float:
    """The log of what the proper priors, as the objective writes them, integrate to.

    A bound cuts a prior short, and a flat one between bounds has no constant, so evidence is
    divided by this. A range that other scalars set is taken at these values of theirs.
    """
    total = 0.0
    for scalar in problem.layout.free:
        low, high = _ends(scalar, scalars)
        if isfinite(scalar.sd):
            total += np.log(np.diff(ndtr((np.array([low, high]) - scalar.mean) / scalar.sd))[0])
        elif isfinite(high - low):
            total += np.log(high - low) - scalar.log_width
    return float(total)
