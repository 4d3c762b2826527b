"""What a worker reports about itself: Prometheus metrics, health and readiness."""
