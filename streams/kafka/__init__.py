"""Kafka for the worker and the commands alike: reaching it, its topics, and plain clients."""
