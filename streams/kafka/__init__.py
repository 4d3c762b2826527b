"""The worker on Kafka: its clients, topics, tables, and the runner of each partition."""
