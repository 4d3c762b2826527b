"""The worker: intake and the stages on Kafka, with their tables, transactions and fencing."""
