"""The parts of an OpenADR 3.0 or 3.1 event that say what is asked, of whom and when."""

from datetime import timedelta
from typing import Any

from msgspec import Struct, field

from schemas.limits import Time


class Period(Struct, frozen=True):
    start: str | None = None
    duration: timedelta | None = None


class Values(Struct, frozen=True):
    type: str
    values: list[Any]


class EventInterval(Struct, frozen=True, rename="camel"):
    payloads: list[Values]
    interval_period: Period | None = None


class Descriptor(Struct, frozen=True, rename="camel"):
    payload_type: str
    units: str | None = None


class Event(Struct, frozen=True, rename="camel"):
    """3.0 writes a target as a type with values, and 3.1 as a plain string."""

    id: str
    program: str = field(name="programID")
    intervals: list[EventInterval] | None = None
    targets: list[Values | str] | None = None
    interval_period: Period | None = None
    payload_descriptors: list[Descriptor] | None = None
    created_date_time: Time | None = None
    modification_date_time: Time | None = None


class Notification(Struct, frozen=True):
    operation: str
    object: Event
