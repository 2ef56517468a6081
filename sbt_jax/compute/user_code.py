"""A user's Python file, and its functions as JAX traced them when the job began."""

import hashlib
import re
import sys
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from sbt_jax.compute.index_check import wrong_indices
from sbt_jax.compute.tracing import program_digest, standard_jax
from sbt_jax.errors import InputError


@dataclass(frozen=True)
class UserFile:
    """It is run anew for each job, and travels to workers as text."""

    path: str
    source: str = field(repr=False)

    @classmethod
    def read(cls, path: str, setting: str) -> "UserFile":
        try:
            return cls(path, Path(path).read_text(encoding="utf-8-sig"))
        except (OSError, UnicodeDecodeError) as error:
            raise InputError(f"Setting {setting}: {path} cannot be read: {error}") from None

    def __getstate__(self) -> dict[str, Any]:
        return {"path": self.path, "source": self.source}

    @cached_property
    def module(self) -> Any:
        module = ModuleType(f"sbt_jax_user_{uuid.uuid4().hex}")
        module.__file__ = self.path
        sys.modules[module.__name__] = module  # as for any import: dataclasses look themselves up
        try:
            # A worker first meets the file while it is tracing.
            with self.naming_mistakes(), standard_jax(), jax.ensure_compile_time_eval():
                exec(compile(self.source, self.path, "exec"), vars(module))
        finally:
            del sys.modules[module.__name__]
        return module

    def place(self, name: str = "", line: int | None = None) -> str:
        """The file and line, or else the line at which `name` is defined."""
        if not line and name and (found := re.search(rf"(?m)^(def |class )?{name}\b", self.source)):
            line = self.source.count("\n", 0, found.start()) + 1
        return f"{self.path}, line {line}" if line else self.path

    @contextmanager
    def naming_mistakes(self, name: str = "") -> Iterator[None]:
        """Any error becomes an `InputError` with its line, or else with that of `name`."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == self.path]
            line = error.lineno if isinstance(error, SyntaxError) else [None, *lines][-1]
            cause = error.msg if isinstance(error, SyntaxError) else str(error).partition("\n")[0]
            if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
                cause += (
                    " Use jax.numpy, with jnp.where in place of `if` and of selecting by a mask."
                )
            raise InputError(f"{self.place(name, line)}: {type(error).__name__}: {cause}") from None


class UserFunction:
    """`call(the file's function, *arguments)`, traced once at the shapes of `example`.

    Whatever the code read while it was traced, such as a file or a global, is then part of
    `digest`. Programs are filed under that, so none outlives the values that went into it.
    """

    def __init__(self, file: UserFile, name: str, call: Callable[..., Any], *example: Any) -> None:
        self.file, self._name, self._call = file, name, call
        with standard_jax():
            self._shapes = jax.tree.map(
                lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)), example
            )
        self._traced: Any = None
        self.digest = ""
        self._trace()

    def _trace(self) -> None:
        leaves, structure = jax.tree.flatten(self._shapes)
        function = getattr(self.file.module, self._name)

        def flat(leaves: list) -> Any:
            return self._call(function, *jax.tree.unflatten(structure, leaves))

        with self.file.naming_mistakes(self._name), standard_jax():
            traced = jax.jit(flat).trace(leaves)
            lowered = traced.lower(lowering_platforms=("cpu",))
        whole = self.file.source + program_digest(traced, lowered)
        digest = hashlib.sha256(whole.encode()).hexdigest()
        if self.digest not in ("", digest):
            raise InputError(
                f"{self.file.path}: `{self._name}` computes something else on a worker than here. "
                "Every machine needs the same copy of whatever it reads, and it may not call "
                "back to Python."
            )
        self._traced, self.digest = (traced.jaxpr, lowered.out_tree), digest
        jaxpr = traced.jaxpr.jaxpr
        read = {id(v) for v in [*jaxpr.outvars, *(v for step in jaxpr.eqns for v in step.invars)]}
        # For each argument, whether the function reads it; and the shapes of what it returns.
        self.uses = jax.tree.unflatten(structure, [id(v) in read for v in jaxpr.invars])
        self.results = jax.tree.unflatten(
            lowered.out_tree, [a.shape for a in traced.jaxpr.out_avals]
        )

    def check_positions(self, years: int, ages: int) -> None:
        """Refuses an index outside an axis of years or ages, which JAX would quietly move in."""

        def is_wrong(length: int, positions: np.ndarray) -> np.ndarray:
            # One negative position is meant to count from the end; several are years too early.
            wraps = (positions < 0) & (length != ages) & (len(positions) > 1)
            return (length in (years, years - 1, ages)) & (
                wraps | (positions >= length) | (positions < -length)
            )

        if self._traced is None:
            self._trace()
        with standard_jax():
            found = next(wrong_indices(self._traced[0], is_wrong), None)
        if found is not None:
            length, position, step = found
            frames = getattr(step.source_info.traceback, "frames", ())
            line = next((f.line_num for f in frames if f.file_name == self.file.path), None)
            raise InputError(
                f"{self.file.place(self._name, line)}: position {position} is outside the model's "
                f"{length} {'ages' if length == ages else 'years'}, and JAX would quietly use "
                "another. Keep only the years within stock.years, or declare them in "
                "OBSERVATIONS."
            )

    def __call__(self, *arguments: Any) -> Any:
        if self._traced is None:
            self._trace()
        jaxpr, structure = self._traced
        given = jax.tree.map(
            lambda like, leaf: jnp.asarray(leaf, like.dtype), self._shapes, arguments
        )
        return jax.tree.unflatten(structure, jaxpr_as_fun(jaxpr)(*jax.tree.leaves(given)))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_traced": None}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserFunction) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"UserFunction({self.digest})"
