"""The one error that users' input can cause, and the one channel for progress and warnings."""

import logging
from collections.abc import Iterable
from difflib import get_close_matches

from sbt_jax.ranking import NOTE, ranked

log = logging.getLogger("sbt_jax")


class InputError(ValueError):
    """Bad input files, settings or run folders. `problems` lists every one that was found."""

    def __init__(self, problems: str | Iterable[str]) -> None:
        self.problems = [problems] if isinstance(problems, str) else list(problems)
        super().__init__("\n".join(self.problems))

    def __reduce__(self) -> tuple[type, tuple[list[str]]]:
        # Keeps the list whole when the error comes back from a Dask worker.
        return type(self), (self.problems,)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them all if none is near."""
    by_lower_case = {option.lower(): option for option in known}
    nearest = get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.6)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {', '.join(by_lower_case.values())}."


def warn(warnings: Iterable[str]) -> None:
    """Says them ranked and merged. A summary keeps each one in its own words."""
    for one in ranked(warnings):
        if one.level == NOTE:
            log.info(f"Note: {one.text}")
        else:
            log.warning(one.text)
