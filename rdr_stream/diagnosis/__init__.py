"""What the published estimators leave out: process moves and lasting faults."""
