"""Checks of a fitted model: refits under changed data or starts, and checks of its fit."""
