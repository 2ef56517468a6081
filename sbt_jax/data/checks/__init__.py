"""What must hold within each input table, and between them."""
