"""MQTT: a source that journals what it receives, and a sink."""
