"""Following activations live, and issuing their results."""
