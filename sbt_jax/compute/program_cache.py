"""Compiled programs kept on disk between runs.

JAX's own cache needs a program traced before it can be looked up, and tracing would be half of a
fit's time. So a program is also filed under our source code and the shapes of its arguments.
The cache is only ever a short cut: whatever goes wrong with it, the program is compiled anew.
"""

import hashlib
import os
import pickle
import platform
import re
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from sbt_jax.atomic import write_atomically
from sbt_jax.errors import log

_LARGEST_BYTES = 2_000_000_000


def cache_folder() -> Path | None:
    """SBT_JAX_CACHE if it is set, where empty means none; else the user's cache folder."""
    chosen = os.environ.get("SBT_JAX_CACHE")
    if chosen is not None:
        return Path(chosen) if chosen else None
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sbt-jax"


@cache
def _machine() -> str:
    """What machine code depends on. A home folder may be shared by unlike processors."""
    processor = [platform.node()]
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = [line for line in lines if line.startswith(("flags", "Features"))][
            :1
        ] or processor
    libraries = [version(name) for name in ("jax", "jaxlib", "equinox", "numpyro", "optax")]
    return repr((processor, libraries, os.environ.get("XLA_FLAGS"), platform.python_version()))


def _source_on_disk() -> str:
    package = Path(__file__).parent.parent
    files = sorted(set(package.rglob("*.py")) - set(package.glob("studies/**/*.py")))
    return hashlib.sha256(
        b"".join(b"\n".join(f.read_bytes().splitlines()) for f in files)
    ).hexdigest()


SOURCE = _source_on_disk()
"""A digest of the code that this process runs. The files may be changed under it later."""


def _entry(description: str, device: Any, suffix: str) -> Path | None:
    folder = cache_folder()
    digest = hashlib.sha256(repr((_machine(), device.device_kind, device.id, description)).encode())
    return None if folder is None else folder / f"{digest.hexdigest()}{suffix}"


def _pointer(source_key: str | None, device: Any) -> Path | None:
    return None if source_key is None else _entry(SOURCE + source_key, device, ".pointer")


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. A loaded program would call address 0."""
    traced = jax.jit(jax.lax.linalg.cholesky).trace(jax.ShapeDtypeStruct((2, 2), "float32"))
    traced.lower(lowering_platforms=("cpu",))


def _load(path: Path, device: Any) -> Any | None:
    if not path.is_file():
        return None
    try:
        code, arguments, result = pickle.loads(path.read_bytes())
        if b"lapack_" in code:
            _link_lapack()
        executable = deserialize_and_load(
            code, arguments, jax.tree.structure(result), device.client, execution_devices=[device]
        )
        path.touch()
    except Exception as error:
        log.debug(f"Ignoring {path}: {error}")
        return None
    return executable


def find(source_key: str | None, device: Any) -> Any | None:
    """The program that this version of our source gave for these shapes, if it is on disk."""
    pointer = _pointer(source_key, device)
    if pointer is None:
        return None
    try:
        return _load(pointer.with_name(pointer.read_text()), device)
    except (OSError, ValueError):
        return None


def compile_or_load(lowered: Any, options: dict, source_key: str | None, device: Any) -> Any:
    # The text leaves out unused arguments, so only its labels say which ones the program takes.
    taken = re.findall(r'loc\("((?:buffers|rest)\[\d+\])"\)', lowered.as_text(debug_info=True))
    description = lowered.as_text(), sorted(set(taken)), lowered.in_avals, lowered.out_tree, options
    path = _entry(repr(description), device, ".program")
    executable: Any = None if path is None else _load(path, device)
    is_new = executable is None
    if is_new:
        executable = lowered.compile(compiler_options=options)
    if path is not None:
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            if is_new:
                code, arguments, structure = serialize(executable)
                # An Equinox module survives pickling; its bare tree structure does not.
                result = structure.unflatten([0] * structure.num_leaves)
                write_atomically(path, pickle.dumps((code, arguments, result)))
                _forget_oldest(path.parent)
            pointer = _pointer(source_key, device)
            if pointer is not None and _source_on_disk() == SOURCE:
                write_atomically(pointer, path.name.encode())
        except Exception as error:
            log.debug(f"Could not keep a compiled program in {path.parent}: {error}")
    return executable


def _forget_oldest(folder: Path) -> None:
    kept = 0
    for path in sorted(folder.glob("*.program"), key=lambda p: -p.stat().st_mtime):
        kept += path.stat().st_size
        if kept > _LARGEST_BYTES:
            path.unlink()
