"""The record of each closed interval."""
