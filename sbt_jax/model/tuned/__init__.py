"""Forms that are quicker under XLA. Each has a plain twin, and a test that compares them."""
