"""A run's own copy of a user's procedure, and the folder of its first failure."""

from pathlib import Path
from typing import Any

from sbt_jax.compute.user_code import UserFile
from sbt_jax.projection.procedures.base import Procedure
from sbt_jax.projection.procedures.outside.base import OutsideProcedure
from sbt_jax.projection.procedures.outside.failure import FIRST_FAILURE
from sbt_jax.projection.procedures.outside.script import ScriptProcedure
from sbt_jax.projection.procedures.user import UserProcedure
from sbt_jax.projection.results.outcomes import Outcomes
from sbt_jax.settings import Settings

_LISTED = "procedure_files"


def _script(procedure: Procedure) -> dict[str, UserFile]:
    if isinstance(procedure, UserProcedure):
        return {"procedure.py": procedure.function.file}
    if isinstance(procedure, ScriptProcedure):
        return {"procedure" + Path(procedure.file.path).suffix: procedure.file}
    return {}


def _listed(procedure: Procedure) -> dict[str, bytes]:
    return procedure.files if isinstance(procedure, OutsideProcedure) else {}


def copies_of(procedure: Procedure) -> dict[str, Any]:
    files: dict[str, Any] = {name: file.source for name, file in _script(procedure).items()}
    return files | {f"{_LISTED}/{name}": own for name, own in _listed(procedure).items()}


def naming_copies(settings: Settings, procedure: Procedure) -> Settings:
    """The settings as a run keeps them, naming its own copies."""
    copies: dict[str, Any] = {}
    if script := _script(procedure):
        (copies["name"],) = script
    if tops := dict.fromkeys(name.partition("/")[0] for name in _listed(procedure)):
        copies["files"] = [f"{_LISTED}/{top}" for top in tops]
    return settings.model_copy(update={"procedure": settings.procedure.model_copy(update=copies)})


def digest_of(procedure: Procedure) -> str | None:
    if isinstance(procedure, OutsideProcedure):
        return procedure.digest()
    return procedure.function.digest if isinstance(procedure, UserProcedure) else None


def failure_files(outcomes: Outcomes) -> dict[str, Any]:
    procedure, failure = outcomes.experiment.loop.procedure, outcomes.failure
    left = {} if failure is None else _listed(procedure) | failure.files
    return {f"{FIRST_FAILURE}/{name}": own for name, own in left.items()}
