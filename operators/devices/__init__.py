"""The device stage: histories, daily offers and plug-ins, apart from all that settles money."""
