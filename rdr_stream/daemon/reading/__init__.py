"""From the logs to the plants: read, decode, and route."""
