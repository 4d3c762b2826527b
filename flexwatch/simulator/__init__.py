"""A pool of electrically heated homes, whose true baseline is known."""
