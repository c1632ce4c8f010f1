"""Benchmark plants, fault injection, replay, studies and the demo."""
