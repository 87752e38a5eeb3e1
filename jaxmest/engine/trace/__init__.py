"""A function of one row, traced into a graph of operations."""
