"""Bytes or files to readings, and results to bytes."""
