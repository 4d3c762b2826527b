"""What a pool knows: its sums, its activations and its event time."""
