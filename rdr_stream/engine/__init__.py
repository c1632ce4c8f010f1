"""Readings in, results out. No socket, file, thread, clock or metric lives here or below."""
