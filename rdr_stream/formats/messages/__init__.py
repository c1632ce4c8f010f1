"""Bus messages: bytes to readings, and results to bytes."""
