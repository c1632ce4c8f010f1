"""The estimator of a dynamic plant: a filter or a moving window on each of its parts."""
