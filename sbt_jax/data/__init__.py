"""From files to checked tables to the arrays that the model needs. No JAX here."""
