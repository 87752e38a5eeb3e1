"""Solve estimating equations and take their sandwich. A failure is a status code, not an error.

To follow one fit, read `graph`, `dependence`, `terms` and `model`, which find the structure of ψ;
then `sums`, `newton`, `verdict` and `solution`, which solve it. The layers above come in through
`programs` for one data set and `replicates` for many. The solver reads the data only through a
`sums.RowSource`.

Some words recur:

- A *variable*, or `var`, is the number of a value in a traced `Graph`.
- A *position* is an index into the flat θ, and so also into the equations.
- A *tangent* is the derivative of a value in one direction, as in JAX. A *slope* is a derivative.
- A *program* is a function that is compiled, or interpreted, as a whole.
- The *host* is Python and NumPy, as opposed to a compiled program.
- The *width* is about how many numbers one row needs while it is summed.
"""
