"""Compiled programs kept on disk between runs.

JAX's own cache needs a program traced before it can be looked up, and tracing would double a fit's
time. So each program also has a pointer, filed under all that its tracing depends on. The cache is
only ever a short cut: whatever goes wrong with it, the program is compiled anew.
"""

import hashlib
import os
import pickle
import platform
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from sbt_jax.compute.tracing import program_digest
from sbt_jax.errors import log
from sbt_jax.safe_files import is_private, write_atomically

_LARGEST_BYTES = 2_000_000_000
_SEAL_BYTES = 32
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpyro", "numpy")


def cache_folder() -> Path | None:
    """SBT_JAX_CACHE if it is set, where empty means none; else the user's cache folder."""
    chosen = os.environ.get("SBT_JAX_CACHE")
    if chosen is not None:
        return Path(chosen) if chosen else None
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sbt-jax"


@cache
def library_versions() -> dict[str, str]:
    """Of all that takes part in tracing."""
    python = ".".join(platform.python_version_tuple()[:2])
    return {"Python": python} | {name: version(name) for name in _LIBRARIES}


@cache
def _processor() -> str:
    """A home folder may be shared by unlike processors."""
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


def _name(key: str, device: Any, suffix: str) -> str:
    backend = device.client.platform_version, device.device_kind, device.id
    machine = _processor(), library_versions(), backend, os.environ.get("XLA_FLAGS")
    return hashlib.sha256(repr((machine, key)).encode()).hexdigest() + suffix


def _seal(name: str, content: bytes) -> bytes:
    """Shows a file that was damaged, or put under another's name."""
    return hashlib.sha256(name.encode() + content).digest()


def _own_folder() -> Path:
    folder = cache_folder()
    if folder is None:
        raise FileNotFoundError("the cache is turned off")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not is_private(folder.stat(), stat.S_IWOTH):
        _say_unused(folder)
        raise PermissionError(f"{folder} is not this user's alone")
    return folder


@cache
def _say_unused(folder: Path) -> None:
    log.info(f"Compiled programs are not kept in {folder}, as other users can write there.")


def _read(name: str) -> bytes:
    """Loading a program runs it, so only files that no one else can have written are read."""
    path = _own_folder() / name
    with path.open("rb") as file:
        if path.is_symlink() or not is_private(os.fstat(file.fileno())):
            raise PermissionError(f"{path} is not this user's alone")
        seal, content = file.read(_SEAL_BYTES), file.read()
    if seal != _seal(name, content):
        raise ValueError(f"{path} is damaged")
    with suppress(OSError):
        path.touch()
    return content


def _write(name: str, content: bytes) -> None:
    write_atomically(_own_folder() / name, _seal(name, content) + content, mode=0o600)


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. A loaded program would call address 0."""
    traced = jax.jit(jax.lax.linalg.cholesky).trace(jax.ShapeDtypeStruct((2, 2), "float32"))
    traced.lower(lowering_platforms=("cpu",))


def _load(name: str, device: Any) -> Any:
    code, arguments, result = pickle.loads(_read(name))
    if b"lapack_" in code:
        _link_lapack()
    return deserialize_and_load(
        code, arguments, jax.tree.structure(result), device.client, execution_devices=[device]
    )


@contextmanager
def _only_a_short_cut() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        log.debug(f"Doing without the cache of programs: {error!r}")


def find(tracing_key: str, device: Any) -> Any | None:
    """The program that this code gave for these shapes and settings, if it is on disk."""
    with _only_a_short_cut():
        return _load(_read(_name(tracing_key, device, ".pointer")).decode(), device)
    return None


def compile_or_load(traced: Any, lowered: Any, options: dict, tracing_key: str, device: Any) -> Any:
    executable = None
    name = _name(repr((program_digest(traced, lowered), options)), device, ".program")
    with _only_a_short_cut():
        executable = _load(name, device)
    if executable is None:
        executable = lowered.compile(compiler_options=options)
        with _only_a_short_cut():
            code, arguments, structure = serialize(executable)
            # An Equinox module survives pickling; its bare tree structure does not.
            result = structure.unflatten([0] * structure.num_leaves)
            _write(name, pickle.dumps((code, arguments, result)))
            _forget_oldest(_own_folder())
    with _only_a_short_cut():
        _write(_name(tracing_key, device, ".pointer"), name.encode())
    return executable


def _forget_oldest(folder: Path) -> None:
    files, kept = [*folder.glob("*.program"), *folder.glob("*.pointer")], 0
    for path in sorted(files, key=lambda p: -p.stat().st_mtime):
        kept += path.stat().st_size
        if kept > _LARGEST_BYTES:
            path.unlink()
