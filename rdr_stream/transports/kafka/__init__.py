"""Apache Kafka: a Source, a Sink, and the Store that makes delivery exactly-once."""
