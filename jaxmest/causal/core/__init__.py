"""The pipeline that every causal estimator shares: working models, a stack, and its checks."""
