"""Settings files as people save and type them."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sbt_jax import limits
from sbt_jax.decoding import PLAIN_FORMS, UnreadableError, decode
from sbt_jax.errors import InputError

_STRING = re.compile(r"""("[^"\n]*"|'[^'\n]*')""")
_LONG_KEY = re.compile(rf"^(?:[^.=#\n]*\.){{{5 * limits.SETTINGS_DEPTH}}}", re.MULTILINE)
_TOO_DEEP = f"tables or lists are nested over {limits.SETTINGS_DEPTH} deep."
_HINTS = {
    r"=\s*(True|TRUE|False|FALSE)\b": "Write true or false.",
    r'"[^"]*\\': "Write a path with / or in single quotes.",
    r"=\s*-?\d+[, ']\d": "Write a number with a decimal point, and no mark for thousands.",
    r"[=,\[]\s*-?\.\d": "Write a 0 before the decimal point.",
    r"\d\s*%": "Write 20% as 0.2.",
    r"=\s*(?!true|false)[A-Za-z]": "Put text in quotes.",
}


def read_text(path: Path) -> str:
    """In any of the encodings that the data files may have."""
    try:
        if path.stat().st_size > limits.SETTINGS_BYTES:
            raise UnreadableError(f"it is over the limit of {limits.SETTINGS_BYTES:,} bytes.")
        return decode(path.read_bytes(), save_as="plain text")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except UnreadableError as error:
        line = f", line {error.row}" if error.row else ""
        raise InputError(f"{path}{line}: {error.cause}") from None


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """The table, also where a word processor has changed the spaces, quotes and minus signs."""
    if _LONG_KEY.search(text):  # the parser's time grows with the square of a key's parts
        raise InputError(f"{source}: {_TOO_DEEP}")
    for attempt in (text, _plain(text)):
        try:
            table = tomllib.loads(attempt)
        except RecursionError:
            raise InputError(f"{source}: {_TOO_DEEP}") from None
        except ValueError as error:
            problem = f"{source}: cannot be read as TOML: {error}.{_hint(attempt, str(error))}"
        else:
            check_depth(table, source)
            return table
    raise InputError(problem)


def _plain(text: str) -> str:
    """Strings stay as they are, since one may be the name of a file."""
    parts = _STRING.split(text)
    return "".join(part if i % 2 else part.translate(PLAIN_FORMS) for i, part in enumerate(parts))


def _hint(text: str, error: str) -> str:
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1 if place else -1].partition("#")[0].strip()[:100]
    hint = next((hint for form, hint in _HINTS.items() if re.search(form, line)), "")
    return f" The line is {line!r}. {hint}".rstrip() if line else ""


def check_depth(table: Mapping[str, Any], source: str) -> None:
    level: list[Any] = [table]
    for _ in range(limits.SETTINGS_DEPTH):
        inner = [each.values() if isinstance(each, Mapping) else each for each in level]
        level = [item for items in inner for item in items if isinstance(item, Mapping | list)]
    if level:
        raise InputError(f"{source}: {_TOO_DEEP}")
