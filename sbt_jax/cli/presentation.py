"""The commands that diagnose and present runs."""
