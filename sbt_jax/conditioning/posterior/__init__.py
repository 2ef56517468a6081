"""Sampling by NUTS, and judging the chains."""
