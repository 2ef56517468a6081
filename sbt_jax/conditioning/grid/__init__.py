"""The grid's cells, their fits and their weights."""
