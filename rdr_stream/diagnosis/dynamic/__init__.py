"""Following a dynamic plant's inputs, and naming its lasting faults."""
