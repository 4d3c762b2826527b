"""The ledger: the latest reading of each household and interval, and its sums by pool."""
