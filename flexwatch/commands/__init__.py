"""Flags and printing, a module for each command or group. The work is in `flexwatch.jobs`."""
