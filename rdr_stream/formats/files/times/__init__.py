"""Cells that hold times, as Unix seconds."""
