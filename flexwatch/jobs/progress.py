"""How a long job tells its caller where it is."""

from collections.abc import Callable

# Told the name of a step, how much of it is done, and how much there is.
ReportProgress = Callable[[str, int, int], None]
