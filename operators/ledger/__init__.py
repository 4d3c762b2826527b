"""The ledger: the latest reading of each household and interval, and its sums by pool.

One of its shards also admits activations and requests.
"""
