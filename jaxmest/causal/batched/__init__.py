"""Many replicates of a causal study at once."""
