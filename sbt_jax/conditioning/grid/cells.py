"""The cells of a grid: their settings, their problems, and the order in which they are fitted."""

import threading
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

from sbt_jax.conditioning.grid.pooling import pooling_warnings
from sbt_jax.conditioning.setup.input_warnings import (
    field_warnings,
    model_warnings,
    unused_setting_warnings,
)
from sbt_jax.conditioning.setup.inputs import read_inputs
from sbt_jax.conditioning.setup.problem import Problem
from sbt_jax.conditioning.setup.scalar_ranges import check_mortality_order, starting_scalars
from sbt_jax.conditioning.setup.scalars import DEFAULTS, declared_scalars, setting_key
from sbt_jax.data.folder import Data
from sbt_jax.data.tables import Tables
from sbt_jax.errors import InputError, suggest
from sbt_jax.settings import Settings, load_settings
from sbt_jax.settings.inference import DEFAULT_AXES
from sbt_jax.settings.layers import defaults, differences, keys_within
from sbt_jax.settings.schema import ModelSettings

Levels = tuple[int, ...]
"""A cell, as the position of its level on each axis."""

_building = threading.RLock()


def usable_axes(tables: Tables, settings: Settings) -> tuple[Settings, list[str]]:
    """Drops any default axis whose scalar this model estimates or does not have, and says so."""
    axes, warnings = dict(settings.grid.axes), []
    if axes == DEFAULT_AXES:
        fixed = Problem.build(tables, settings).fixed
        for name in [name for name in axes if name not in fixed]:
            del axes[name]
            warnings.append(f"The grid has no {name} axis: this model estimates it or lacks it.")
    changed = differences(defaults(), settings)
    for name in axes:
        for key in keys_within(changed, [name, f"parameters.{name}"]):
            warnings.append(
                f"Setting {key} is overridden by the grid's {name} axis; see grid.axes."
            )
    return load_settings({"grid": {"axes": axes}}, base=settings), warnings


@dataclass
class Cells:
    tables: Tables
    settings: Settings  # with no axes, there is one cell: the plain fit
    axes: dict[str, list[Any]]
    changes: dict[str, Any] = field(default_factory=dict)  # laid over each cell's settings
    _built: dict[Levels, Problem] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_built": {}}  # a worker builds its own

    @cached_property
    def all(self) -> list[Levels]:
        return list(product(*(range(len(levels)) for levels in self.axes.values())))

    @cached_property
    def centre(self) -> Levels:
        return tuple(len(levels) // 2 for levels in self.axes.values())

    def fixed(self, cell: Levels) -> dict[str, Any]:
        return {name: levels[i] for (name, levels), i in zip(self.axes.items(), cell, strict=True)}

    def setting(self, axis: str) -> str:
        is_scalar = axis.partition(".")[0] in DEFAULTS or axis in declared_scalars(self.tables)
        return f"parameters.{axis}" if is_scalar else axis

    @cached_property
    def value_axes(self) -> list[str]:
        """Those whose levels are values of a scalar, and so need no new model."""
        return [
            name
            for name, levels in self.axes.items()
            if (self.setting(name) != name or name.rpartition(".")[2].startswith(("rho_", "sigma")))
            and all(type(level) in (int, float) for level in levels)
        ]

    def anchor(self, cell: Levels) -> Levels:
        """The most central cell that has the same model, and differs only in values."""
        pairs = zip(self.axes, cell, self.centre, strict=True)
        return tuple(centre if name in self.value_axes else own for name, own, centre in pairs)

    @cached_property
    def anchors(self) -> list[Levels]:
        return list(dict.fromkeys(map(self.anchor, self.all)))

    def _settings_of(self, anchor: Levels) -> Settings:
        levels = {self.setting(name): level for name, level in self.fixed(anchor).items()}
        if self.shared_year is not None:
            levels["biology.reference_year"] = self.shared_year
        return load_settings([levels, self.changes], base=self.settings)

    @cached_property
    def shared_year(self) -> int | None:
        """The reference year of cells that end in different years: the last that all fish."""
        ends = [year for year in self.axes.get("last_year", []) if type(year) is int]
        is_chosen = self.settings.biology.reference_year or "biology.reference_year" in self.axes
        if len(ends) < 2 or is_chosen:
            return None
        catch = self.tables["catch"].set_index("Year").sum(axis=1)
        return max(
            (int(year) for year in catch.index[catch > 0] if year <= min(ends)), default=None
        )

    def problem(self, cell: Levels) -> Problem:
        anchor = self.anchor(cell)
        with _building:
            if anchor not in self._built:
                self._built[anchor] = Problem.build(self.tables, self._settings_of(anchor))
        values = {name: v for name, v in self.fixed(cell).items() if name in self.value_axes}
        return self._built[anchor].with_fixed(values)

    def freeing(self, names: list[str], settings: Settings) -> "Cells":
        """The same cells under `settings`, with these fixed scalars estimated."""
        known = list(self.problem(self.centre).plan.values)
        for name in names:
            if name not in known:
                raise InputError(
                    f"Setting sample.free: unknown scalar '{name}'. {suggest(name, known)}"
                )
            if name in self.axes:
                raise InputError(f"Setting sample.free: {name} is an axis of this grid.")
        freed = {f"{setting_key(name)}.estimate": True for name in names}
        return Cells(self.tables, settings, self.axes, freed)

    def check_inputs(self, data: Data) -> None:
        """Reads the files as a fit of each cell would, since some checks depend on settings."""
        if "extension" in self.axes:
            raise InputError(
                "Setting grid.axes: all cells share one extension. Make one of its "
                "PARAMETERS the axis."
            )
        for anchor in self.anchors if len(self.value_axes) < len(self.axes) else []:
            frames = read_inputs(data, self._settings_of(anchor), self.tables.extension).frames
            for name, frame in frames.items():
                if not frame.equals(self.tables[name].get(frame.columns)):
                    raise InputError(
                        f"Setting grid.axes: {self.tables.file(name)} is read differently in the "
                        f"cell {self.fixed(anchor)}, but all cells must share their inputs."
                    )

    def validate(self) -> list[str]:
        """Refuses any cell that could not be fitted. Returns the warnings about their inputs."""
        for name in self.axes:
            if (
                self.setting(name).partition(".")[0]
                in Settings.model_fields.keys() - ModelSettings.model_fields.keys()
            ):
                raise InputError(f"Setting grid.axes: {name} is not a setting of the model.")
        anchors = [self.problem(anchor) for anchor in self.anchors]
        for name in self.value_axes:
            plans = [problem.plan for problem in anchors if name in problem.fixed]
            if not plans:
                raise InputError(f"Setting grid.axes: nothing in this model uses {name}.")
            for impossible in filter(None, (plans[0].problem(name, v) for v in self.axes[name])):
                raise InputError(f"Setting grid.axes.{name}: {impossible}.")
        models = [(problem.inputs, problem.plan) for problem in anchors]
        warnings = [warning for model in models for warning in model_warnings(*model)]
        warnings += unused_setting_warnings(models) + pooling_warnings(
            dict(zip(self.anchors, anchors, strict=True)),
            list(self.axes),
            self.settings.grid.scored,
        )
        has_field_axis = any(name.startswith("selectivity.") for name in self.value_axes)
        for problem in map(self.problem, self.all):
            check_mortality_order(problem.fixed)
            if has_field_axis:
                start = starting_scalars(problem.plan, problem.fixed, b0=1.0)
                warnings += field_warnings(problem.inputs, start)
        return list(dict.fromkeys(warnings))

    def distance(self, cell: Levels) -> int:
        return sum(abs(own - centre) for own, centre in zip(cell, self.centre, strict=True))

    def neighbours(self, cell: Levels) -> list[Levels]:
        """The cells that a start is made from: one nearer the centre, or the three corners that
        make a square with it. They depend on the cell alone, so the order of work does not matter.
        """
        off_centre = [i for i, own in enumerate(cell) if own != self.centre[i]]

        def inwards(*axes: int) -> Levels:
            step = {i: 1 if cell[i] < self.centre[i] else -1 for i in axes}
            return tuple(own + step.get(i, 0) for i, own in enumerate(cell))

        of_values = [i for i in off_centre if list(self.axes)[i] in self.value_axes]
        if len(of_values) > 1:
            first, second = of_values[-2:]
            return [inwards(first), inwards(second), inwards(first, second)]
        return [inwards((of_values or off_centre)[-1])] if off_centre else []
