"""Which Python files this user has agreed to run. A colleague's run is only data until then."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from sbt_jax.errors import InputError
from sbt_jax.safe_files import is_private, write_atomically
from sbt_jax.settings import Config, Settings, load_settings
from sbt_jax.settings.load import code_files, read_layers, settings_from
from sbt_jax.settings.studies import KINDS, study_folder


def user_settings(config: Config, base: Settings | None = None) -> Settings:
    """The settings of a command. The files that `config` itself names are trusted from now on."""
    layers = read_layers(config)
    settings = settings_from(layers, base)
    for layer in layers:
        for name in code_files(layer).values():
            _remember(_marks(Path(name)))
    return with_whole_paths(settings)


def with_whole_paths(settings: Settings) -> Settings:
    """So that a run's settings name the same files from any working folder."""
    files = {key: Path(name) for key, name in code_files(settings.as_table()).items()}
    whole = {key: str(path.resolve()) for key, path in files.items() if path.is_file()}
    return load_settings(whole, base=settings) if whole else settings


def require_trust(name: str | None, trust_code: bool) -> None:
    """Call this before running a file that a run's settings may have named."""
    if name is None or not name.endswith(".py") or not (marks := _marks(Path(name))):
        return  # no file, or one that cannot be read and so will not be run
    is_shipped = any(Path(name).resolve().parent == study_folder(kind).resolve() for kind in KINDS)
    if is_shipped or any(map(_is_remembered, marks)):
        return
    if not trust_code:
        raise InputError(
            f"{name}: the run's settings name this Python file, and you have not. It could do "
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
