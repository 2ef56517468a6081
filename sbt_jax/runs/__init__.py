"""Run folders, compiling, and running tasks here or on a cluster."""
