"""Copy the output topics to PostgreSQL."""
