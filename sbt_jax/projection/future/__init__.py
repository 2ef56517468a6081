"""The future stock and fishery."""
