"""Verify residential demand response. Programs import from here, and from nowhere else.

Names load on first use, so that the command line answers at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from flexwatch.config import load_settings as load_settings
    from flexwatch.files.options import FileOptions as FileOptions
    from flexwatch.jobs.replay import Replay as Replay
    from flexwatch.jobs.replay import replay as replay
    from flexwatch.simulator.scenario import Order as Order
    from flexwatch.simulator.scenario import Scenario as Scenario
    from flexwatch.simulator.scenario import simulate as simulate
    from operators.offers.models import Forecast as Forecast
    from operators.offers.models import Past as Past
    from operators.verification.openadr import openadr_report as openadr_report
    from schemas.devices import Charge as Charge
    from schemas.devices import DeviceReading as DeviceReading
    from schemas.devices import FlexOffer as FlexOffer
    from schemas.devices import PlugIn as PlugIn
    from schemas.devices import Price as Price
    from schemas.devices import Schedule as Schedule
    from schemas.inputs import Activation as Activation
    from schemas.inputs import Bounds as Bounds
    from schemas.inputs import Erasure as Erasure
    from schemas.inputs import Membership as Membership
    from schemas.inputs import Reading as Reading
    from schemas.inputs import Request as Request
    from schemas.inputs import Sample as Sample
    from schemas.inputs import Weather as Weather
    from schemas.outputs import Detection as Detection
    from schemas.outputs import Dispatch as Dispatch
    from schemas.outputs import Energy as Energy
    from schemas.outputs import Erased as Erased
    from schemas.outputs import Flexibility as Flexibility
    from schemas.outputs import HouseholdShare as HouseholdShare
    from schemas.outputs import PoolInterval as PoolInterval
    from schemas.outputs import Rejection as Rejection
    from schemas.outputs import Settlement as Settlement
    from schemas.outputs import Verification as Verification
    from schemas.settings import Settings as Settings
    from schemas.settings import UnusableError as UnusableError
    from schemas.status import ActivationState as ActivationState
    from schemas.status import PoolStatus as PoolStatus
    from streams.local import Pipeline as Pipeline

_HOMES = {
    "flexwatch.config": ["load_settings"],
    "flexwatch.files.options": ["FileOptions"],
    "flexwatch.jobs.replay": ["Replay", "replay"],
    "flexwatch.simulator.scenario": ["Order", "Scenario", "simulate"],
    "operators.verification.openadr": ["openadr_report"],
    "operators.offers.models": ["Forecast", "Past"],
    "schemas.devices": ["Charge", "DeviceReading", "FlexOffer", "PlugIn", "Price", "Schedule"],
    "schemas.inputs": [
        "Activation",
        "Bounds",
        "Erasure",
        "Request",
        "Sample",
        "Membership",
        "Reading",
        "Weather",
    ],
    "schemas.outputs": [
        "Detection",
        "Dispatch",
        "Flexibility",
        "Energy",
        "Erased",
        "HouseholdShare",
        "PoolInterval",
        "Rejection",
        "Settlement",
        "Verification",
    ],
    "schemas.settings": ["Settings", "UnusableError"],
    "schemas.status": ["ActivationState", "PoolStatus"],
    "streams.local": ["Pipeline"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

if not TYPE_CHECKING:
    __all__ = sorted(_HOME_OF)

    def __getattr__(name: str) -> object:
        if name not in _HOME_OF:
            raise AttributeError(f"module 'flexwatch' has no attribute {name!r}")
        return getattr(import_module(_HOME_OF[name]), name)
