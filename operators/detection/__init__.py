"""What is seen live: the expected load between activations, and alarms during them."""
