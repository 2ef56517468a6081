"""The settings of a job that builds on an earlier run."""

from collections.abc import Iterable

from sbt_jax.errors import InputError, log
from sbt_jax.runs.run import Run
from sbt_jax.runs.trust import is_same_code, require_trust, user_settings, with_whole_paths
from sbt_jax.settings import Config, Settings, load_settings
from sbt_jax.settings.layers import changed_keys, keys_within
from sbt_jax.settings.schema import INFERENCE_TABLES, ModelSettings


def settings_after(
    run: Run,
    config: Config,
    *,
    trust_code: bool = False,
    refused: Iterable[str] = (),
    reweighs: bool = False,
) -> Settings:
    """The run's settings under `config`. The model and the `refused` keys may not change.

    A grid keeps its cells, and unless the job `reweighs` them its weights too.
    """
    settings = user_settings(config, base=run.settings)
    inherited = with_whole_paths(run.settings)
    if is_same_code(settings.extension, inherited.extension):  # named again, and the run has a copy
        settings = settings.model_copy(update={"extension": inherited.extension})
    require_trust(run.settings.extension, trust_code)
    old, new = inherited.as_table(), settings.as_table()
    changed = [
        key for name in new | old for key in changed_keys(name, old.get(name), new.get(name))
    ]
    if forbidden := keys_within(changed, [*ModelSettings.model_fields, *refused]):
        raise InputError(
            f"Setting {key}: this belongs to conditioning, and would change the model or the "
            f"results of {run.path}. Condition again with it, and go on from that run."
            for key in forbidden
        )
    if run.kind != "grid" or reweighs:
        return settings
    for key in keys_within(changed, ["grid"]):
        log.warning(f"Setting {key} is ignored: {run.path} was made with another value.")
    return (
        settings
        if not keys_within(changed, ["grid.axes"])
        else settings.model_copy(update={"grid": run.settings.grid})
    )


def inherited_changes(run: Run, settings: Settings, tables: Iterable[str]) -> list[str]:
    """The keys in these tables that `settings` has from the run, and not from the defaults."""
    default, old, new = (
        each.as_table() for each in (load_settings(), with_whole_paths(run.settings), settings)
    )
    return [
        key
        for name in tables
        for key in changed_keys(name, default[name], old[name])
        if key not in changed_keys(name, old[name], new[name])
    ]


def future_settings(run: Run, config: Config, trust_code: bool) -> Settings:
    """Those of a projection, which may change nothing of how the run was conditioned."""
    return settings_after(run, config, trust_code=trust_code, refused=INFERENCE_TABLES)
