"""The process that is measured: one sbt-jax command, or one function in `probes`.

    python child.py MEMORY_FILE command ARGUMENT ...
    python child.py MEMORY_FILE MODULE.FUNCTION JSON_ARGUMENT ...

A probe that returns a function takes turns with it, as `turns.py` describes.
"""

import json
import os
import sys
from importlib import import_module
from pathlib import Path


def _note_device_memory(path: Path) -> None:
    if (jax := sys.modules.get("jax")) is not None:
        peaks = [(d.memory_stats() or {}).get("peak_bytes_in_use", 0) for d in jax.local_devices()]
        path.write_text(str(max(peaks)))


def _probe(target: str, arguments: list[str]) -> None:
    if os.environ.get("SBT_JAX_THREADS") == "1" and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # XLA has threads of its own
    module, name = target.split(".")
    result = getattr(import_module(f"probes.{module}"), name)(*map(json.loads, arguments))
    if callable(result):
        result()  # may compile
        print("answer 0", flush=True)
        for _ in sys.stdin:
            print("answer", result(), flush=True)
    else:
        print(json.dumps(result, default=lambda array: array.tolist()))


def main() -> None:
    memory, target, *arguments = sys.argv[1:]
    try:
        if target == "command":
            sys.argv[1:] = arguments
            import_module("sbt_jax.cli").main()
        else:
            _probe(target, arguments)
    finally:
        _note_device_memory(Path(memory))


if __name__ == "__main__":
    main()
