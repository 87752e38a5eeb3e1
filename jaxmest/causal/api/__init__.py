"""The causal estimators. Each reads a frame into a sample, and hands that to the pipeline."""
