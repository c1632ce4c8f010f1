"""Cells that hold numbers, qualities and units."""
