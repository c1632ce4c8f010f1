"""Monte Carlo comparisons of the estimators."""
