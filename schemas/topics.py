"""The topics: their names, their messages and their keys; and the names of those who use them."""

from dataclasses import dataclass

from schemas.inputs import INPUTS
from schemas.outputs import OUTPUTS
from schemas.status import STATUSES

KEYS = {
    "readings": "household",
    "samples": "household",
    "memberships": "household",
    "weather": "site",
    "activations": "pool",
    "pool-intervals": "pool",
    "detections": "pool",
    "verifications": "activation",
    "settlements": "activation",
    "shares": "household",
    "device-readings": "device",
    "charges": "household",
    "plug-ins": "household",
    "flex-offers": "pool",
    "schedules": "pool",
    "bounds": "household",
    "requests": "pool",
    "flexibility": "pool",
    "dispatches": "household",
    "activation-states": "activation",
    "pool-status": "pool",
    "erased": "alias",
}
MESSAGE_OF: dict[str, type] = {**INPUTS, **OUTPUTS, **STATUSES}
TOPIC_OF = {kind: topic for topic, kind in MESSAGE_OF.items()}


@dataclass(frozen=True)
class Topics:
    prefix: str

    def public(self, name: str) -> str:
        return self.prefix + name

    def stage(self, stage: str) -> str:
        return f"{self.prefix}internal.{stage}"

    def changelog(self, stage: str) -> str:
        return f"{self.stage(stage)}-changelog"

    @property
    def layout(self) -> str:
        return f"{self.prefix}internal.layout"

    @property
    def intake_group(self) -> str:
        return f"{self.prefix}intake"

    @property
    def stages_group(self) -> str:
        return f"{self.prefix}stages"

    @property
    def transactional_prefix(self) -> str:
        return f"{self.prefix}internal."

    def transactional_id(self, writer: str, number: int) -> str:
        return f"{self.transactional_prefix}{writer}-{number}"
