"""Reading the inputs together with the extension that the settings may name."""

from dataclasses import replace
from typing import Any

from sbt_jax.data.folder import REQUIRED, Data, read_tables
from sbt_jax.data.tables import Tables
from sbt_jax.settings import Settings


def read_inputs(data: Data, settings: Settings, extension: Any = None) -> Tables:
    """This runs the extension's file, unless it is given. Without one, JAX is not loaded."""
    if settings.extension is None:
        return read_tables(data, settings)
    from sbt_jax.conditioning.setup.extension import Extension

    extension = extension or Extension.read(settings)
    files = [source for source in extension.sources.values() if source.frame is None]
    required = [*REQUIRED, *(source.layout.name for source in files)]
    more = {source.layout.stem: source.layout for source in files if source.is_new}
    return replace(read_tables(data, settings, required, list(more.values())), extension=extension)
