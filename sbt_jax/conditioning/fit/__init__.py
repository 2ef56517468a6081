"""Finding one optimum, and judging it."""
