"""Compiling, the cache of programs, threads, devices and Dask."""
