"""What playing devices' files has led to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import msgspec

from operators.offers.charge_scores import PlayedCharge, PlugInScore, score_charges
from operators.offers.evaluation import ModelScore
from operators.offers.hindsight import Hindsight
from schemas.devices import FlexOffer, Schedule


@dataclass(frozen=True)
class OfferResults:
    """`played` has the charges as plug-ins, both `declared` and `forecast`.

    `energy_found` is the share of appliances' energy above standby that lies in operations.
    """

    model: str
    scores: dict[str, ModelScore]
    offers: list[FlexOffer]
    schedules: list[Schedule]
    played: dict[str, list[PlayedCharge]]
    operations: int
    energy_found: float | None
    prices: Hindsight

    @cached_property
    def plug_in(self) -> dict[str, PlugInScore]:
        return {name: score_charges(own) for name, own in self.played.items() if own}

    def summary(self) -> dict[str, Any]:
        own, frequent = (self.scores.get(name) for name in (self.model, "most-frequent"))
        market = self.prices.market
        regulating = market.coefficients(market.first + len(market.spot)).tolist()
        return {
            "model": self.model,
            "fae": own.fae if own else None,
            "fae_most_frequent": frequent.fae if frequent else None,
            "offers": sum(bool(one.slices) for one in self.offers),
            "appliance_operations": self.operations,
            "energy_found": self.energy_found,
            "regulating_model": regulating if len(market.spot) else None,
            "models": msgspec.to_builtins(self.scores),
            "plug_in": msgspec.to_builtins(self.plug_in) or None,
        }
