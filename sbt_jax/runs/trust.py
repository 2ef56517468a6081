"""What code this user has agreed to run. A colleague's run is only data until then."""

import hashlib
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from sbt_jax.compute.listed_files import files_within, named_in
from sbt_jax.errors import InputError
from sbt_jax.safe_files import is_private, write_atomically
from sbt_jax.settings import Config, Settings, load_settings
from sbt_jax.settings.load import code_files, read_layers, settings_from
from sbt_jax.settings.management import SCRIPTS, Procedure
from sbt_jax.settings.procedure_choice import located
from sbt_jax.settings.studies import KINDS, study_folder


def user_settings(config: Config, base: Settings | None = None) -> Settings:
    """The settings of a command. The files that `config` itself names are trusted from now on."""
    layers = read_layers(config)
    settings = settings_from(layers, base)
    for layer in layers:
        for name in code_files(layer).values():
            _remember(_marks(Path(name)))
        for marks in _program_marks(**located(layer.get("procedure"), Path())).values():
            _remember(marks)
    return with_whole_paths(settings)


def with_whole_paths(settings: Settings) -> Settings:
    """So that a run's settings name the same files from any working folder."""
    files = {key: Path(name) for key, name in code_files(settings.as_table()).items()}
    whole: dict[str, Any] = {k: str(path.resolve()) for k, path in files.items() if path.is_file()}
    if own := located(dict(settings.procedure), Path()):
        whole = {"procedure": own | {"name": settings.procedure.name}} | whole
    return load_settings(whole, base=settings) if whole else settings


def require_trust(name: str | None, trust_code: bool) -> None:
    """Call this before running a file that a run's settings may have named."""
    if name is None or not name.endswith(SCRIPTS) or not (marks := _marks(Path(name))):
        return  # no file, or one that cannot be read and so will not be run
    if not any(Path(name).resolve().parent == study_folder(kind).resolve() for kind in KINDS):
        _require(name, f"{'Python' if name.endswith('.py') else 'R'} file", marks, trust_code)


def require_trusted_procedure(options: Procedure, trust_code: bool) -> None:
    """The same for a procedure: its own file or command, and each file that goes with it."""
    require_trust(options.name, trust_code)
    if options.command or options.name.endswith(SCRIPTS):
        for (name, kind), marks in _program_marks(options.command, options.files).items():
            _require(name, kind, marks, trust_code)


def _require(name: str, kind: str, marks: list[str], trust_code: bool) -> None:
    if any(map(_is_remembered, marks)):
        return
    if not trust_code:
        raise InputError(
            f"{name}: the run's settings name this {kind}, and you have not. It could do "
            "anything that you can, so it was not run. Read it, and if you trust it repeat the "
            "command with --trust-code (in Python, trust_code=True)."
        )
    _remember(marks[:1])


def is_same_code(name: str | None, other: str | None) -> bool:
    return bool(name and other and _marks(Path(name))[:1] == _marks(Path(other))[:1])


def _marks(path: Path) -> list[str]:
    """Its text covers a run's copy of it, and its place covers the user's later edits."""
    try:
        identities = "text " + path.read_text(encoding="utf-8-sig"), f"place {path.resolve()}"
    except (OSError, UnicodeDecodeError):
        return []
    return _hashed(*identities)


def _program_marks(
    command: Sequence[str] = (), files: Sequence[str] = ()
) -> dict[tuple[str, str], list[str]]:
    """As `_marks`, for a command and for each listed file or folder, which may be code too."""
    marks = {}
    if command:
        words, contents = json.dumps(command), named_in(command)
        marks[" ".join(command), "command"] = _hashed(f"run {words} {contents}", f"words {words}")
    for name in files:
        with suppress(OSError):  # what cannot be read is refused later, and so not run
            within = files_within(Path(name)).items()
            contents = {part: hashlib.sha256(own).hexdigest() for part, own in within}
            marks[name, "file"] = _hashed(f"files {contents}", f"place {Path(name).resolve()}")
    return marks


def _hashed(*identities: str) -> list[str]:
    return [hashlib.sha256(os.fsencode(identity)).hexdigest() for identity in identities]


def _record() -> Path:
    state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(state) / "sbt-jax" / "trusted-code"


_unrecorded: set[str] = set()  # kept for this process, where the record cannot be written


def _remember(marks: list[str]) -> None:
    for mark in marks:
        try:
            _record().mkdir(mode=0o700, parents=True, exist_ok=True)
            write_atomically(_record() / mark, b"", mode=0o600)
        except (OSError, RuntimeError):
            _unrecorded.add(mark)


def _is_remembered(mark: str) -> bool:
    with suppress(OSError, RuntimeError):
        return mark in _unrecorded or is_private((_record() / mark).stat())
    return False
