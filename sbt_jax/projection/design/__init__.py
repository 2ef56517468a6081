"""Choosing a procedure or a catch that meets a target."""
