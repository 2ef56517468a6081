"""The Cape Town Procedure, with its adult model."""
