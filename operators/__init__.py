"""The domain logic. Records in, records out, and state in a mapping that the caller owns."""
