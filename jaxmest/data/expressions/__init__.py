"""The code inside a formula's term: its syntax, its arithmetic and what it learns from the data."""
