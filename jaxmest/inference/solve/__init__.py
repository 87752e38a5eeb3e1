"""From a user's ψ and data to a solved problem, or to the reason why there is none."""
