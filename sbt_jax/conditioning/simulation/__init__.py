"""Data drawn from the model, and the example stocks."""
