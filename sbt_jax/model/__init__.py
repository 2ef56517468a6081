"""The operating model as pure JAX functions. It imports no other layer and does no I/O.

Equation numbers are those of docs/model.md.
"""
