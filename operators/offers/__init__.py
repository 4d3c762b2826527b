"""Flex-offers: what a metered device can shift, offered a day ahead and scheduled by price."""
