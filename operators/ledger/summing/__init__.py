"""From the standing readings to the sums of pools and of activations' sets."""
