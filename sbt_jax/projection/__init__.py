"""The future stock, simulated monitoring, procedures and their performance."""
