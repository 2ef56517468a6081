"""Cells whose results or scores do not mean the same thing, and yet are pooled."""

from collections.abc import Mapping, Sequence

from sbt_jax.conditioning.setup.problem import Problem


def pooling_warnings(
    models: Mapping[tuple[int, ...], Problem], axes: Sequence[str], scored: Sequence[str]
) -> list[str]:
    """`models` has each distinct model of a grid, by its levels."""
    warnings, problems = [], list(models.values())
    ends = sorted({problem.frame.last_year for problem in problems})
    years = sorted({problem.inputs.reference_year for problem in problems})
    if len(years) > 1:
        warnings.append(
            f"The cells' reference points are for different years ({', '.join(map(str, years))}), "
            "so the pooled TRO/TRO_msy and F/F_msy are those of no one year. cells.csv has each "
            "cell's."
        )
    elif len(ends) > 1:
        warnings.append(
            f"The cells end in different years, so every cell's reference points are for "
            f"{years[0]}, and the pooled stock ends at the start of {ends[0] + 1}."
        )
    for axis, name in enumerate(axes):
        fitted: dict[tuple, set] = {}
        for levels, problem in models.items():
            fitted.setdefault(levels[:axis] + levels[axis + 1 :], set()).add(_data(problem))
        if name in scored and any(len(kinds) > 1 for kinds in fitted.values()):
            warnings.append(
                f"The levels of {name} fit different data, or weight them differently, so their "
                "scores cannot be compared. Take it out of grid.scored."
            )
    return warnings


def _data(problem: Problem) -> tuple:
    """How many values of each source are fitted, and at what weight."""
    sizes = []
    for source, rows in problem.inputs.observations.items():
        bins = (rows["last"] - rows["first"]).sum() if "first" in rows else 0
        count = len(rows["returns" if source == "tags" else "table_row"])
        sizes.append((source, count, bins, rows["weight"]))
    return tuple(sizes)
