from zlib import crc32

from operators.intake.ids import Ids
from operators.ledger.storage.households import HouseholdIndex

TWINS = ["plumless", "buckeroo"]


def in_use(names):
    """An index that has been asked often enough to look households up by their hashes."""
    index = HouseholdIndex({})
    index.rows(names)
    for _ in range(3):
        assert index.known_rows(Ids.of(names)).tolist() == list(range(len(names)))
    return index


def test_households_with_one_hash_keep_their_own_rows():
    assert len({crc32(name.encode()) for name in TWINS}) == 1
    assert in_use(TWINS).known_rows(Ids.of(TWINS[::-1])).tolist() == [1, 0]
    assert in_use(TWINS[:1]).known_rows(Ids.of(TWINS)).tolist() == [0, -1]


def test_a_household_is_found_once_it_is_added_and_no_longer_once_it_is_erased():
    index = in_use([f"home-{number}" for number in range(1000)])
    index.rows(["new"])
    assert index.known_rows(Ids.of(["new", "home-7"])).tolist() == [1000, 7]
    index.erase(7)
    assert index.known_rows(Ids.of(["new", "home-7"])).tolist() == [1000, -1]
