"""The settings of a job that builds on an earlier run."""

from collections.abc import Iterable

from sbt_jax.data.folder import read_tables
from sbt_jax.data.frame import Frame
from sbt_jax.errors import InputError, log
from sbt_jax.projection.future.continuity import catch_case, following_unaccounted
from sbt_jax.runs.run import Run, inputs_folder
from sbt_jax.runs.trust import is_same_code, require_trust, user_settings, with_whole_paths
from sbt_jax.settings import Config, Settings, load_settings
from sbt_jax.settings.layers import defaults, differences, gives, keys_within
from sbt_jax.settings.load import read_layers
from sbt_jax.settings.schema import INFERENCE_TABLES, ModelSettings

_CASES = ("ll1_case", "surface_case", "unaccounted")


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
    changed = differences(inherited, settings)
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
    return settings.model_copy(update={"grid": run.settings.grid})


def inherited_changes(run: Run, settings: Settings, tables: Iterable[str]) -> list[str]:
    """The keys in these tables that `settings` has from the run, and not from the defaults."""
    own = with_whole_paths(run.settings)
    changed = differences(own, settings)
    return [key for key in keys_within(differences(defaults(), own), tables) if key not in changed]


def future_settings(run: Run, config: Config, trust_code: bool, *, quiet: bool = False) -> Settings:
    """Those of a projection, which may change nothing of how the run was conditioned.

    Unless it is given, the over-catch goes on as in the case that was conditioned.
    """
    layers = read_layers(config)
    settings = settings_after(run, layers, trust_code=trust_code, refused=INFERENCE_TABLES)
    usual = defaults().projection.unaccounted
    if gives(layers, "projection.unaccounted") or settings.projection.unaccounted != usual:
        return settings
    # An axis with one level is as good as a setting. Of several, none can be followed.
    axes = run.settings.grid.axes if run.kind == "grid" or run.summary.get("from_grid") else {}
    varied = {key: axes[key] for key in keys_within(axes, ["catch", "last_year"])}
    past = load_settings({key: own[0] for key, own in varied.items() if not own[1:]}, base=settings)
    is_mixed = any(varied.get(f"catch.{key}", [])[1:] for key in _CASES)
    if is_mixed or catch_case(past) == catch_case(defaults()):
        return settings
    tables = read_tables(inputs_folder(run), run.settings)
    last_year = past.last_year or int(tables["catch"]["Year"].max())
    following = following_unaccounted(Frame(tables, past, last_year))
    if following != usual and not quiet:
        log.info(
            f"The future follows the catch case of {run.path}: projection.unaccounted is "
            f"{following}. Give that setting to this command for another."
        )
    return load_settings({"projection.unaccounted": following}, base=settings)
