"""From an activation's evidence to its verdict: data faults, comparison and flags."""
