"""Searches whose batches outlast an interruption, and their designs measured as cases of a run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import tomli_w
from numpy import ndarray

from sbt_jax.progress import progress
from sbt_jax.projection.design.goals import Goals, Space, UnitPoint
from sbt_jax.projection.design.search import Search, search
from sbt_jax.projection.design.slopes import Slopes
from sbt_jax.projection.design.verdicts import ByTest, Designed
from sbt_jax.projection.loop.experiment import Experiment
from sbt_jax.runs.compared import UNFINISHED, ComparedCases
from sbt_jax.runs.projected import KeptChunks, procedure_table
from sbt_jax.settings.load import UNTUNED


@dataclass
class Designer:
    compared: ComparedCases
    space: Space
    searches: int = 0

    def measure(self, label: str, by_test: Mapping[str, Experiment]) -> ByTest:
        return {test: self.compared.add((label, test), own) for test, own in by_test.items()}

    def search(
        self,
        label: str,
        by_test: Mapping[str, Experiment],
        goals: Goals,
        after: Search | None = None,
    ) -> Search:
        """From the procedure as it is, or `after` a search with half the steps and step size."""
        first = next(iter(by_test.values()))
        options, compared = first.settings.design, self.compared
        point = self.space.point(first.parameters)
        steps = range(options.steps)
        size = options.step_size
        if after is not None:
            further = max(options.steps // 2, 4)
            point = after.point
            steps = range(options.steps, options.steps + further)
            size = size / 2
        slopes = Slopes(by_test, goals.all, self.space, compared.workers, compared.chunk)
        kept = KeptChunks(compared.writer, f"{UNFINISHED}/search-{self.searches}")
        self.searches += 1

        def batch(point: UnitPoint, step: int) -> Mapping[str, ndarray]:
            if (found := kept.find(str(step))) is None:
                kept.keep(str(step), found := slopes(point, step))
            bar.advance()
            return found

        with progress(f"Steps of the search ({label})", len(steps)) as bar:
            return search(batch, goals, point, steps, size)

    def design(
        self,
        label: str,
        by_test: Mapping[str, Experiment],
        goals: Goals,
        after: Search | None = None,
    ) -> Designed:
        found = self.search(label, by_test, goals, after)
        parameters = self.space.parameters(found.point)
        designed = {test: own.with_parameters(parameters) for test, own in by_test.items()}
        return Designed(goals, self.space, found, self.measure(label, designed))


def design_file(designed: Designed, experiment: Experiment, is_sound: bool) -> str:
    """For --config. It is passed on without its run, so it says itself if it falls short."""
    aim = designed.goals.aim
    heading = f"# Designed for the {'lowest' if aim.sign > 0 else 'highest'} {aim.statistic}"
    heading += "".join(
        "\n#   with " + " ".join(goal.words.split()) for goal in designed.goals.constraints
    )
    if designed.missed or not is_sound:
        missed = f"it misses {len(designed.missed)} of its constraints"
        fault = missed if designed.missed else "its run has not converged"
        heading = f"{UNTUNED}: {fault}.\n{heading}"
    table: dict[str, Any] = procedure_table(experiment.with_parameters(designed.parameters))
    return f"{heading}\n{tomli_w.dumps(table)}"


def misses(designed: Designed, subject: str) -> list[str]:
    if not designed.missed:
        return []
    return [
        f"{subject} misses {'; and '.join(designed.missed)}. Ease the constraints, widen "
        "design.parameters, or raise design.steps."
    ]
