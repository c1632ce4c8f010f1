"""The demo: a simulated plant through the daemon's own loop, and what the results say of it."""
