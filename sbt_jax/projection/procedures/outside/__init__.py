"""Procedures that run outside JAX, in processes of their own: programs, plain Python and R."""
