"""The work behind each command that runs on files, with no flags and no printing."""
