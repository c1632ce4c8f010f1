"""Sparkplug B, read as a host application and written as an edge node."""
