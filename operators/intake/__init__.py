"""The first step: decode input, reject what cannot be used, and route the rest to shards."""
