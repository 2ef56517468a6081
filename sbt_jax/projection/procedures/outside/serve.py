"""Answers for a procedure in ordinary Python, in a process of its own. See `script.py`.

It imports nothing of sbt-jax, and so starts quickly.
"""

import copy
import inspect
import json
import linecache
import math
import os
import pickle
import random
import sys
import traceback
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

_WHOLE = ("data.year", "data.years", "data.cohorts", "seed")


class _ContractError(Exception):
    """A fault in what the file gives us, which no traceback would explain."""


def _load(module: ModuleType, source: str, path: str) -> dict[str, Any]:
    module.__file__ = path
    sys.modules[module.__name__] = module  # so that a state of its own classes can be pickled
    linecache.cache[path] = len(source), None, source.splitlines(keepends=True), path
    exec(compile(source, path, "exec"), vars(module))
    if not callable(getattr(module, "procedure", None)):
        raise _ContractError("needs a function `procedure(data, tac, parameters)`")
    declared = getattr(module, "PARAMETERS", {})
    return {name: np.asarray(value, float).tolist() for name, value in declared.items()}


def _arguments(request: bytes) -> tuple[dict[str, Any], int]:
    layout, _, content = request.partition(b"\0")
    numbers, at = np.frombuffer(content, "<f8"), 0
    given: dict[str, Any] = {"data": {}, "parameters": {}}
    for line in layout.decode().split("\n"):
        name, *sizes = line.split("\t")
        shape = [int(size) for size in sizes]
        values = numbers[at : at + math.prod(shape)].reshape(shape)
        values, at = values.astype(int if name in _WHOLE else float), at + values.size
        group, _, key = name.partition(".")
        (given[group] if key else given)[key or group] = values if shape else values.item()
    seed = given.pop("seed")
    return {"data": SimpleNamespace(**given["data"])} | {
        name: given[name] for name in ("tac", "parameters")
    }, seed


def _number(name: str, value: Any) -> float:
    array = np.asarray(value)
    if array.shape or array.dtype.kind not in ("iuf" if name == "tac" else "biuf"):
        raise _ContractError(f"its `{name}` must be one number, not {value!r:.80}")
    return float(array)


def _decide(module: ModuleType, exchange: Path, replicate: str) -> dict[str, float]:
    kept = exchange / f"state-{replicate}"
    has_state = "state" in inspect.signature(module.procedure).parameters

    def read() -> tuple[dict[str, Any], int]:
        given, seed = _arguments((exchange / "request").read_bytes())
        if has_state and kept.exists():
            given["state"] = pickle.loads(kept.read_bytes())
        elif has_state:
            given["state"] = copy.deepcopy(getattr(module, "STATE", None))
        return given, seed

    given, seed = read()
    random.seed(seed)
    np.random.seed(seed)
    try:
        state = {"state": given.pop("state")} if has_state else {}
        returned = module.procedure(*given.values(), **state)
        values = dict(returned) if isinstance(returned, Mapping) else {"tac": returned}
        if "state" in values and not has_state:
            raise _ContractError("it returns a `state`, but has no argument of that name")
        new_state = values.pop("state", state.get("state"))
        numbers = {str(name): _number(name, value) for name, value in values.items()}
        if has_state:
            content = pickle.dumps(new_state)
            kept.unlink(missing_ok=True)
            kept.write_bytes(content)
    except Exception:
        (exchange / "arguments.pickle").write_bytes(pickle.dumps(read()[0]))
        raise
    return numbers


def _attempt(work: Callable[[], dict], path: str, *, with_traceback: bool) -> str:
    try:
        return json.dumps(work())
    except _ContractError as error:
        cause = str(error)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [i for i, frame in enumerate(frames) if frame.filename == path]
        line = frames[own[-1]].lineno if own else getattr(error, "lineno", None)
        said = error.msg if isinstance(error, SyntaxError) else error
        cause = f"line {line}: " * bool(line) + f"{type(error).__name__}: {said}"
        if own and with_traceback:
            print(*traceback.format_list(frames[own[0] :]), sep="", file=sys.stderr)
    return "!" + " ".join(cause.split())[:500]


def _serve(token: str, exchange: Path, path: str) -> None:
    requests, answers = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w", 1, "utf-8", "replace")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # the procedure must not read our requests
    sys.path.insert(0, str(Path.cwd()))
    module, source = ModuleType("sbt_jax_procedure"), (exchange / "source").read_text("utf-8")
    said = _attempt(partial(_load, module, source, path), path, with_traceback=False)
    answers.write(f"\n{token}{said}\n")
    for line in requests:
        said = _attempt(partial(_decide, module, exchange, line.strip()), path, with_traceback=True)
        answers.write(f"\n{token}{said}\n")


if __name__ == "__main__":
    _serve(sys.argv[1], Path(sys.argv[2]), sys.argv[3])
