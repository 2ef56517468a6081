"""A digest of our code as it stands in this process, which need not be as it stands on disk.

A constant or a function may have been replaced in a notebook, or a file edited since its import.
"""

import hashlib
import site
import sys
import sysconfig
import uuid
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial
from operator import is_
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PACKAGE = "sbt_jax."
_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    str(Path(np.__file__).parent.parent),
    *site.getsitepackages(),
    site.getusersitepackages(),
)
# These keep lists of the work in hand. In a digest, those would have programs traced anew each run.
_NEVER_TRACED = ("sbt_jax.progress", "sbt_jax.compute.processes")
_THIS_PROCESS = uuid.uuid4()
_LITERALS = (bool, int, float, complex, str, bytes, range, slice, np.generic)


class LiveCode:
    """Every function, class and constant in the modules of `roots`, and in those that they use."""

    def __init__(self, roots: Iterable[Any]) -> None:
        self._waiting: list[str] = []
        self._namespaces: list[tuple[Mapping[str, Any], list[Any]]] = []
        described = {"": [self._described(root) for root in roots]}
        while self._waiting:
            name = self._waiting.pop()
            if name not in described and name not in _NEVER_TRACED:
                described[name] = list(self._contents(sys.modules[name], name))
        self.modules = set(described) - {""}
        self.digest = hashlib.sha256(repr(sorted(described.items())).encode()).hexdigest()

    def is_current(self) -> bool:
        """Whether every name still means the same object. It is far quicker than a new digest."""
        return all(
            len(names) == len(held) and all(map(is_, list(names.values()), held))
            for names, held in self._namespaces
        )

    def _contents(self, owner: Any, module: str) -> Iterator[Any]:
        self._namespaces.append((vars(owner), list(vars(owner).values())))
        for name, value in list(vars(owner).items()):
            if name.startswith("__") and not isinstance(value, FunctionType):
                continue  # Python's own notes, such as the file's path
            if isinstance(value, type) and value.__module__ == module and value is not owner:
                yield name, list(self._contents(value, module))
            else:
                yield name, self._described(value)

    def _described(self, value: Any, depth: int = 0) -> Any:
        def each(values: Iterable[Any]) -> list[Any]:
            return [self._described(item, depth + 1) for item in values] if depth < 8 else []

        if value is None or isinstance(value, _LITERALS):
            return repr(value)
        if isinstance(value, np.ndarray):
            return value.shape, value.dtype.name, hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, tuple | list):
            return each(value)
        if isinstance(value, set | frozenset):
            return sorted(each(value), key=repr)
        if isinstance(value, dict):
            return each(value.items())
        if isinstance(value, CodeType):
            return _code_digest(value)
        if isinstance(value, partial):
            return each([value.func, value.args, value.keywords])
        if isinstance(value, property | cached_property):
            return each([value.fget if isinstance(value, property) else value.func])
        is_named = isinstance(value, type | FunctionType | ModuleType)
        named: Any = value if is_named else type(value)
        home = named.__name__ if isinstance(named, ModuleType) else named.__module__ or ""
        if home.startswith(_PACKAGE) and home in sys.modules:
            self._waiting.append(home)
        parts = [] if isinstance(value, type | ModuleType) else _working_parts(value)
        return home, getattr(named, "__qualname__", ""), each(parts)


def _code_digest(code: CodeType) -> str:
    constants = [
        _code_digest(c)
        if isinstance(c, CodeType)
        else sorted(map(repr, c))
        if isinstance(c, frozenset)
        else c
        for c in code.co_consts
    ]
    return hashlib.sha256(code.co_code + repr((code.co_names, constants)).encode()).hexdigest()


def _working_parts(value: Any) -> list[Any]:
    """What a function, or a wrapper of one, does when it is called."""
    if not isinstance(value, FunctionType):
        return [
            getattr(value, name, None) for name in ("__wrapped__", "method", "fwd", "bwd", "jvp")
        ]
    home, wrapped = value.__module__ or "", vars(value).get("__wrapped__")
    if home.startswith(_PACKAGE):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, wrapped, *closure]
    if str(getattr(sys.modules.get(home), "__file__", "")).startswith(_LIBRARIES):
        return [wrapped]  # the library's version says the rest
    # A function from a notebook or a script may depend on anything, so it is like no other.
    return [value.__code__, _THIS_PROCESS.hex, id(value)]
