"""Fitting the model to data: one fit, the grid, the posterior, and diagnostics."""
