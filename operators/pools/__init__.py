"""The pool stage: from the shards' sums to intervals, detections and verifications."""
