"""From a verdict to money, for the pool and for each household."""
