"""What a traced ψ is made of: linear predictors, terms and blocks."""
