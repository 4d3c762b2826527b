"""The one layer that reads users' files, for every command."""
