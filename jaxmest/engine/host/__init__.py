"""Run traced functions on NumPy, so that a small fit need not wait for the compiler.

Every value here has two axes after its own: directions of a derivative, then rows of the data.
Each has length one where the value does not vary along it, so NumPy's broadcasting does the work
of `vmap`.
"""
