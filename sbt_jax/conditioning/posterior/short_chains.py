"""A whole grid's posterior in short chains, two to a cell, with the draws shared out by weight.

Cells that differ only in the values of fixed scalars have posteriors of much the same shape. So
two pilot chains warm up in the heaviest of them, and the others take over their whitening, step
size and places. Each chain still samples its own cell's posterior exactly.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from sbt_jax.compute.workers import Workers
from sbt_jax.conditioning.fit.laplace import random_effects
from sbt_jax.conditioning.fit.objective import Objective
from sbt_jax.conditioning.grid.cells import Cells, Levels
from sbt_jax.conditioning.grid.weights import systematic_sample
from sbt_jax.conditioning.posterior import nuts
from sbt_jax.conditioning.posterior.chains import ChainTask, ModeTask, find_whitening, target_of
from sbt_jax.conditioning.posterior.draws import Groups, as_groups, chains_joined
from sbt_jax.conditioning.posterior.whitening import Whitening, carried_to
from sbt_jax.conditioning.setup.problem import Point
from sbt_jax.errors import log
from sbt_jax.progress import tracked
from sbt_jax.settings.inference import Sample

CHAINS = 2
_FEWEST_DRAWS = 20  # in a chain, so that even the lightest cell can be judged
_BURN_IN = 20
_LEAST_ACCEPTANCE = 0.8  # of the target; in a burn-in with less, the step is too long for the cell
_SHORTER, _BURN_INS = 0.6, 6
_PILOT = 2**31  # keeps the pilots' random numbers apart from the cells'


@dataclass(frozen=True)
class Pilot:
    place: ndarray  # in whitened coordinates
    step_size: float


@dataclass(frozen=True, eq=False)
class ShortTask:
    cell: Levels
    draws: int  # in each chain
    whitening: Whitening
    move: Point  # from the pilots' cell's optimum to this one's
    pilots: tuple[Pilot, ...]


def share_out(weights: Mapping[int, float], options: Sample) -> dict[int, int]:
    """The draws that each cell's chains give to the whole, for the cells that give any."""
    assert options.total_draws is not None
    each, rng = -(-options.total_draws // CHAINS), np.random.default_rng(options.seed)
    drawn = systematic_sample(np.array(list(weights.values())), each, rng)
    counts = np.bincount(drawn, minlength=len(weights)).tolist()
    return {cell: count for cell, count in zip(weights, counts, strict=True) if count}


def sample_cells(
    cells: Cells,
    shares: Mapping[int, int],
    waiting: list[int],
    optimum_of: Callable[[int], Point],
    workers: Workers,
) -> Iterator[tuple[int, Groups]]:
    """Each waiting cell's chains. They do not depend on which other cells are waiting."""

    def family(number: int) -> Levels:
        # Where variances are sampled, the coordinates depend on the mode, so each cell has its own.
        cell = cells.all[number]
        return (
            cell if len(random_effects(cells.problem(cells.anchor(cell)))) else cells.anchor(cell)
        )

    by_weight = sorted(shares, key=lambda number: -shares[number])
    heaviest = {family(number): number for number in reversed(by_weight)}
    leader = {number: heaviest[family(number)] for number in by_weight if number in waiting}
    optima = {number: optimum_of(number) for number in {*leader, *leader.values()}}
    modes = [ModeTask(cells.all[number], optima[number]) for number in set(leader.values())]
    log.info(f"Warming up in {len(modes)} of the {len(shares)} cells that have draws.")
    found = tracked(workers.map(find_whitening, cells, modes), "Modes", len(modes))
    whitenings = {task.cell: whitening for task, whitening in found}
    chains = [
        ChainTask(cell, chain, own) for cell, own in whitenings.items() for chain in range(CHAINS)
    ]
    warmed = tracked(workers.map(_pilot, cells, chains), "Warm-up chains", len(chains))
    pilots = {(task.cell, task.chain): pilot for task, pilot in warmed}
    tasks = {
        ShortTask(
            cell=cells.all[number],
            draws=max(shares[number], _FEWEST_DRAWS),
            whitening=whitenings[cells.all[lead]],
            move=optima[number] - optima[lead],
            pilots=tuple(pilots[cells.all[lead], chain] for chain in range(CHAINS)),
        ): number
        for number, lead in leader.items()
    }
    for task, groups in tracked(workers.map(sample_cell, cells, list(tasks)), "Cells", len(tasks)):
        yield tasks[task], groups


def _pilot(cells: Cells, task: ChainTask) -> Pilot:
    problem, options = cells.problem(task.cell).as_posterior(), cells.settings.sample
    target = target_of(problem, task.whitening)
    rng = np.random.default_rng([options.seed, _PILOT + task.chain, *task.cell])
    state = nuts.first_state(target, Objective(problem), rng)
    last = nuts.run_chain(target, state, range(options.warmup, options.warmup + 1))
    return Pilot(last["whitened"][0], float(last["step_size"][0]))


def sample_cell(cells: Cells, task: ShortTask) -> Groups:
    problem, options = cells.problem(task.cell).as_posterior(), cells.settings.sample
    target = target_of(problem, carried_to(task.whitening, problem.layout, task.move))
    objective, chains = Objective(problem), {}
    for chain, pilot in enumerate(task.pilots):
        rng = np.random.default_rng([options.seed, chain, *task.cell])
        place, step = pilot.place, min(each.step_size for each in task.pilots)
        for _ in range(_BURN_INS):
            state = nuts.first_state(target, objective, rng, place, step)
            burn_in = nuts.run_chain(target, state, range(_BURN_IN))
            place = burn_in["whitened"][-1]
            if burn_in["acceptance_rate"].mean() > _LEAST_ACCEPTANCE * options.target_acceptance:
                break
            step *= _SHORTER
        state = nuts.first_state(target, objective, rng, place, step)
        chains[chain] = nuts.run_chain(target, state, range(task.draws))
    return chains_joined([as_groups(problem, chains)])
