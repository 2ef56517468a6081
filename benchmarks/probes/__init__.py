"""What needs JAX. `Bench.probe` calls each function in a process of its own, by way of JSON."""
