"""A file for each command. A job reads, calls the code that computes, and writes."""
