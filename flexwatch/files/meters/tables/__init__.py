"""What the columns of a table of meter values mean."""
