"""Formulas: their terms, the columns they read, and their design matrices."""
