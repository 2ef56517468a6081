"""What is reported of a fitted stock."""
