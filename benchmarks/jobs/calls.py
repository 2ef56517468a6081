"""Single calls of compiled programs, in turns with TMB's. Each time is the median of its turns."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from statistics import median
from typing import Any

from bench import Bench
from table import Row, Timing, Yardstick
from turns import Running

_TURNS = 7
_BARE = "TMB's bare gradient"


@dataclass(frozen=True)
class Turns:
    seconds: dict[str, list[float]]  # of each side that did not fail

    def row(
        self, job: str, ours: str, other: str, target: float | None, *, is_rival: bool = True
    ) -> Iterator[Row]:
        timings = {side: Timing(median(own)) for side, own in self.seconds.items()}
        if ours in timings:
            has_other = other in timings
            beside = Yardstick(other, timings[other], is_rival, target) if has_other else None
            yield Row(job, timings[ours], beside, {"turns": self.seconds})


def in_turns(bench: Bench, job: str, sides: dict[str, Running], turns: int = _TURNS) -> Turns:
    """So that a slow spell of the machine falls on every side. All get ready before any turn."""
    seconds: dict[str, list[float]] = {}
    with ExitStack() as stack:
        for side in sides.values():
            stack.enter_context(side)
        for name, side in sides.items():
            if bench.attempt(f"{job} ({name})", side.answer) is not None:
                seconds[name] = []
        for _ in range(turns):
            for name in list(seconds):
                if (found := bench.attempt(f"{job} ({name})", sides[name].ask().answer)) is None:
                    del seconds[name]
                else:
                    seconds[name].append(found)
    return Turns(seconds)


def _ours(bench: Bench, call: str, **how: Any) -> Running:
    stock = bench.stock
    turn = 0.01 if stock.is_tiny else 0.7
    return bench.timer(f"calls.{call}", stock.data, stock.config, stock.parameters, turn, **how)


def _tmb(bench: Bench, name: str, call: str) -> dict[str, Running]:
    return {} if bench.tmb is None else {name: bench.tmb.timer(call)}


def gradient(bench: Bench) -> Iterator[Row]:
    usual = f"On JAX {bench.machine['jax']}"
    sides = {usual: _ours(bench, "gradient")} | _tmb(bench, "TMB", "value_and_gradient")
    if python := bench.other_python:
        sides["other Python"] = _ours(bench, "gradient", python=python)
    turns = in_turns(bench, "gradient", sides)
    yield from turns.row("Value and gradient", usual, "TMB", 15)
    if python and "other Python" in turns.seconds:
        version = bench.probe("setting_up.jax_version", python=python).result
        job = f"Value and gradient on JAX {version}"
        yield from turns.row(job, "other Python", usual, 1.3, is_rival=False)


def batch(bench: Bench) -> Iterator[Row]:
    is_cpu = bench.machine["platform"] == "cpu"
    ours = {"all cores" if is_cpu else "the device": _ours(bench, "batch")}
    if is_cpu:
        ours["one core"] = _ours(bench, "batch", one_core=True)
    turns = in_turns(bench, "batch", ours | _tmb(bench, _BARE, "gradient"))
    for where in ours:
        yield from turns.row(f"Each gradient in a batch, on {where}", where, _BARE, 30)


def hessian(bench: Bench) -> Iterator[Row]:
    sides = {"ours": _ours(bench, "hessian")} | _tmb(bench, "TMB", "hessian")
    yield from in_turns(bench, "hessian", sides, turns=3).row("Hessian", "ours", "TMB", 60)


def leapfrog(bench: Bench) -> Iterator[Row]:
    sides = {"ours": _ours(bench, "leapfrog")} | _tmb(bench, _BARE, "gradient")
    job = "Leapfrog step of one chain, with whitening and tree building"
    yield from in_turns(bench, "leapfrog", sides).row(job, "ours", _BARE, 20)


def plain_jit(bench: Bench) -> Iterator[Row]:
    tuned, job = "As the commands run it", "Value and gradient under a plain `jax.jit`"
    sides = {"plain": _ours(bench, "plain_jit"), tuned: _ours(bench, "gradient")}
    turns = in_turns(bench, "plain_jit", sides | _tmb(bench, "TMB", "value_and_gradient"))
    yield from turns.row(job, "plain", tuned, 2.5, is_rival=False)
    if "TMB" in turns.seconds:
        yield from turns.row(job, "plain", "TMB", None)
