"""Every message and setting of flexwatch, as validated msgspec types."""
