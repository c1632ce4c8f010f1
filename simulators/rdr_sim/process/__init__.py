"""The true state of a plant, scan by scan."""
