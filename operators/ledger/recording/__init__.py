"""From what meters send to the standing reading of each interval."""
