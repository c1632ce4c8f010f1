"""The buses: Kafka and MQTT."""
