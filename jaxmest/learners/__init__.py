"""Machine-learned working models: Super Learner, kernel regression and cross-fitting."""
