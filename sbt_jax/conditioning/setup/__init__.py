"""From checked inputs and settings to a model that can be fitted."""
