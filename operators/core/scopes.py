"""The names of the sets of households that sums are over."""

POOL_SCOPE = "pool"
CONTROL_PREFIX = "control:"
_ACTIVATION_PREFIX = "activation:"
# Ids hold no control characters, so this one cannot be part of one.
_GROUP_SEPARATOR = "\x1e"
# The group of an activation's households that report at once. No other group's key is a word.
LIVE_GROUP = "live"


def activation_scope(name: str, group: str = "") -> str:
    """That of an activation's households, or of a group of them that it shares with others."""
    return _ACTIVATION_PREFIX + name + (_GROUP_SEPARATOR + group if group else "")


def activation_of_scope(scope: str) -> str | None:
    if not scope.startswith(_ACTIVATION_PREFIX):
        return None
    return scope.removeprefix(_ACTIVATION_PREFIX).partition(_GROUP_SEPARATOR)[0]
