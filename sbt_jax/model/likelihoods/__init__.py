"""One file for each data source. Every term is a negative log-likelihood."""
