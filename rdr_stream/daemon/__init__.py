"""The long-running process: settings, run loop, checkpoints, metrics and HTTP."""
