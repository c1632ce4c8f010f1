"""The stages around the estimator: counters and signals before it, KPIs and totals after it."""
