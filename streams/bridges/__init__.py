"""Programs that carry input from other protocols to the topics."""
