"""What a pool can deliver, and splitting a request over its homes."""
