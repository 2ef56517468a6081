"""The model and its futures as pure JAX functions, which the commands run on too."""
