"""Data files as people save them, read for the command."""
