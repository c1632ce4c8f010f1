"""The published estimators of a dynamic plant: a moving window with constant inputs."""
