"""Each job yields its rows. None imports JAX, so that only the timed process holds a device."""
