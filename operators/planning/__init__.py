"""What a pool can deliver next, and which homes to ask for it."""
