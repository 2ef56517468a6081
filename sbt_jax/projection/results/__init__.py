"""What is reported of a finished projection."""
