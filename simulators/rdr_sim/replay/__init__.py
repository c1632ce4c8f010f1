"""Simulated readings to a file or a bus."""
