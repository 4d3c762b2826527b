"""What a shard keeps: its households, their standing readings, and each meter's profile."""
