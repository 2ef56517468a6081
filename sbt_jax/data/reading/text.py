"""From text as it was typed to text that can be compared."""

import re

from sbt_jax.decoding import PLAIN_FORMS

_FILLERS = re.compile(r"[\s_.\-]+")


def tidy(text: str) -> str:
    """A cell without padding, stray quotes, invisible characters or full-width forms."""
    if not text.isascii():
        text = text.translate(PLAIN_FORMS)
    text = text.strip()
    if text.startswith('="'):  # how exports stop a spreadsheet from converting a cell
        text = text[1:]
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1].strip()
    return text.removeprefix("'")


def simplified(name: str) -> str:
    """What is left of a name when case, spaces and joining marks do not count."""
    return _FILLERS.sub("", tidy(name)).casefold()
