"""The two runners of the operators: Faust agents on Kafka, and a pipeline in one process."""
