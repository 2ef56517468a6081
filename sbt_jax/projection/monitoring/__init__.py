"""Simulated data, and what a procedure sees of them."""
