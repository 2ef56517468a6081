"""Typed settings. Every layer but `model` reads them."""

from sbt_jax.settings.load import Config, load_settings
from sbt_jax.settings.schema import Settings

__all__ = ["Config", "Settings", "load_settings"]
