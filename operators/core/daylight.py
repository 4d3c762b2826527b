"""Where a time zone is, and when it is dark there."""

import re
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

import numpy as np
from numpy.typing import NDArray

from operators.core.arrays import Floats
from schemas.units import DAY_MINUTES

_YEAR_DAYS = 365.2422
_SPRING_EQUINOX_DAY = 79.0  # of 1970
_TILT = np.radians(23.44)
# Lights come on as the sun sinks through this many degrees, give or take the second figure.
_DUSK_DEGREES = 3.0
_DUSK_SPREAD = 3.0


@dataclass(frozen=True)
class Place:
    """The city that a zone is named after. Zones such as UTC have none."""

    country: str = ""
    latitude: float | None = None
    longitude: float | None = None


@cache
def place_of(timezone: str) -> Place:
    table = resources.files("tzdata.zoneinfo").joinpath("zone.tab").read_text(encoding="utf-8")
    for row in (line.split("\t") for line in table.splitlines() if not line.startswith("#")):
        if row[2] == timezone:
            north, east = re.findall(r"[+-]\d+", row[1])
            return Place(row[0], _degrees(north, 2), _degrees(east, 3))
    return Place()


def darkness(minutes: NDArray[Any], timezone: str) -> Floats:
    """From 0 to 1 at these minutes since 1970; always 0 in a zone with no place.

    >>> noon, midnight = darkness(np.array([720, 1440]), "Europe/London").round(1).tolist()
    >>> noon < 0.1 < 0.9 < midnight
    True
    """
    place = place_of(timezone)
    if place.latitude is None or place.longitude is None:
        return np.zeros(len(minutes))
    days = minutes / DAY_MINUTES
    season = 2 * np.pi * (days - _SPRING_EQUINOX_DAY) / _YEAR_DAYS
    declination = np.arcsin(np.sin(_TILT) * np.sin(season))
    hour_angle = 2 * np.pi * (days - 0.5) + np.radians(place.longitude)
    latitude = np.radians(place.latitude)
    height = np.sin(latitude) * np.sin(declination)
    height += np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    elevation = np.degrees(np.arcsin(np.clip(height, -1, 1)))
    return np.asarray(1 / (1 + np.exp((elevation - _DUSK_DEGREES) / _DUSK_SPREAD)))


def _degrees(text: str, digits: int) -> float:
    """From ISO 6709: a sign, so many digits of degrees, and then minutes."""
    size = int(text[1 : 1 + digits]) + int(text[1 + digits : 3 + digits]) / 60
    return -size if text[0] == "-" else size
