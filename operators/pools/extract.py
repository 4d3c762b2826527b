"""Take one activation's standing result, and the weather behind it, out of the pools' state."""

from dataclasses import dataclass

from operators.core.grid import Grid
from operators.core.routing import State
from operators.core.store import COMMON, SEPARATOR, stores_of
from operators.core.weather import WeatherLog
from operators.pools.state.facts import PoolFacts
from operators.pools.verdicts.issued import IssuedResults
from schemas.inputs import Weather
from schemas.outputs import Settlement, Verification
from schemas.settings import Settings
from schemas.terms import Terms


@dataclass(frozen=True)
class StoredResult:
    """`reach` has the slots that can bear on it."""

    verification: Verification | None
    settlement: Settlement | None
    terms: Terms
    reach: range
    weather: list[Weather]
    outlived_erasure: bool


def is_extracted(key: str, name: str) -> bool:
    """Whether a key of a partition is needed for the activation `name`."""
    owner, kind, *parts = [*key.split(SEPARATOR), ""]
    return owner == COMMON or (kind in ("activation", "admission", "issued") and parts[0] == name)


def stored_result(state: State, name: str, settings: Settings) -> StoredResult | None:
    """None unless a pool of this partition holds the activation."""
    stores = stores_of(state)
    grid = Grid.of(settings)
    weather = WeatherLog(stores.pop(COMMON), grid)
    for pool, store in stores.items():
        facts = PoolFacts(pool, store, weather, settings)
        if name in facts.activations and not facts.admissions[name].moving:
            issued = IssuedResults(store, settings.shards)
            return StoredResult(
                verification=issued.standing(name),
                settlement=issued.settlement(name),
                terms=facts.terms[name],
                reach=facts.reach(name),
                weather=weather.records(facts.site(name), facts.reach(name)),
                outlived_erasure=issued.outlived_erasure(name),
            )
    return None
