"""One plant at work: the order of its readings, its engine, and its stored state."""
