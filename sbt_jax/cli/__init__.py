"""The sbt-jax command: arguments in, one call, text out."""

import gc
import logging
import os
import sys
from contextlib import suppress

from sbt_jax.errors import InputError, log

BAD_INPUT = 2
INTERRUPTED = 130


class _ToStderr(logging.Handler):
    """Looks the stream up each time, since progress bars stand in for it while they show."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        with suppress(OSError):  # a closed pipe must not cost the run
            sys.stderr.write(f"{prefix}{record.getMessage()}\n")
            sys.stderr.flush()


def run(arguments: list[str]) -> int:
    """Runs one command, and returns its exit status."""
    from sbt_jax.cli import (  # noqa: F401
        conditioning,
        design,
        management,
        model_comparison,
        presentation,
    )
    from sbt_jax.cli.app import app

    handler, level = _ToStderr(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        app(arguments, prog_name="sbt-jax")
    except SystemExit as finished:
        if finished.code == INTERRUPTED:
            print("Interrupted. Finished results are kept.", file=sys.stderr)
        return int(finished.code or 0)
    except InputError as error:
        print("\n".join(f"Error: {problem}" for problem in error.problems), file=sys.stderr)
        return BAD_INPUT
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(
            f"Error: {where}{error.strerror or error}. Finished results are kept.", file=sys.stderr
        )
        return BAD_INPUT
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return 0


def main() -> None:
    # Loading the libraries makes a million objects, which Python would search again and again.
    gc.set_threshold(200_000)
    status = run(sys.argv[1:])
    if status == INTERRUPTED:
        # An ordinary exit would wait for the running tasks, and a chain may take minutes.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()
    sys.exit(status)
