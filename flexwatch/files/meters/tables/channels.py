"""Which of a table's series make up a home's net load, and with which sign.

A series is a column, or the rows of one kind in a column.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from flexwatch.files.headers import FACTORS, POWER, Header
from flexwatch.files.meters.meaning import Meaning, Role
from flexwatch.files.meters.rows import Array
from flexwatch.files.meters.tables.likeness import agree, proportional
from flexwatch.files.sheet import Sheet
from operators.core.arrays import Bools

# Such as the 1 of "Import 1", the A of a phase, or E2.
_PART = re.compile(r"[a-z]?\d|[abc]")


@dataclass(eq=False)
class Channel:
    """`word` is what --word would name. `rows` are None for all. `read` gives the whole column."""

    label: str
    word: str
    header: Header
    meaning: Meaning
    rows: Bools | None
    read: Callable[[], Array] = field(repr=False)

    @cached_property
    def values(self) -> Array:
        """In kWh or kW where the unit is known, and NaN in other rows."""
        values = self.read() * FACTORS.get(self.meaning.unit or "", 1.0)
        return values if self.rows is None else np.where(self.rows, values, np.nan)

    @property
    def parts(self) -> tuple[str, ...]:
        """What tells it from another of its direction."""
        return (*self.meaning.tariffs, *filter(_PART.fullmatch, self.meaning.rest))

    @property
    def unknown(self) -> set[str]:
        return {*self.meaning.rest} - {*self.parts}

    @property
    def is_outward(self) -> bool:
        return self.meaning.role in ("export", "production")

    @property
    def is_zero(self) -> bool:
        return not np.nan_to_num(self.values).any()


class ChannelChoice:
    """`signs` has the channels that count. `passed` says of each other one why it cannot matter."""

    def __init__(
        self, sheet: Sheet, channels: list[Channel], households: Array, seconds: Array
    ) -> None:
        self._sheet = sheet
        self._households = households
        self._seconds = seconds
        self.passed: dict[Channel, str] = {}
        self._live = list(channels)
        for one in channels:
            if one.meaning.role == "skip":
                self._pass([one], one.meaning.why_skipped)
        if not self._live:
            first = channels[0]
            raise sheet.error(
                f"it has no readings of electricity: {first.label} is passed over, as "
                f"{self.passed[first]}. If that is wrong, set --word {first.word + '=import'!r}"
            )
        if len(self._live) > 1:
            self._pass_the_needless()
        self.signs = self._signs()
        self._check_households()

    @property
    def is_directed(self) -> bool:
        return len(self.signs) > 1 or any(one.meaning.role for one in self.signs)

    def _pass(self, channels: list[Channel], why: str) -> None:
        self.passed |= dict.fromkeys(channels, why)
        self._live = [one for one in self._live if one not in self.passed]

    def _pass_if_others(self, channels: list[Channel], why: str) -> None:
        if len(channels) < len(self._live):
            self._pass(channels, why)

    def _of(self, *roles: Role | None) -> list[Channel]:
        return [one for one in self._live if one.meaning.role in roles]

    def _pass_the_needless(self) -> None:
        self._pass_if_others(
            [one for one in self._live if np.isnan(one.values).all()], "it is empty"
        )
        self._pass_if_others(
            [one for one in self._of(None, "production") if one.is_zero], "it is all zero"
        )
        powers = [one for one in self._live if one.meaning.unit in POWER]
        self._pass_repeats(powers, "it is power, and the energy is given")
        registers = [one for one in self._live if "register" in one.meaning.tags]
        self._pass_repeats(registers, "it is a register, and the energy is given")
        for one in self._of(None):
            if one.meaning.tariffs and not one.unknown:
                one.meaning |= Meaning(frozenset({"consumption"}))

    def _pass_repeats(self, seconds: list[Channel], why: str) -> None:
        """Those of `seconds` for which another channel gives the same flow of the same homes."""
        firsts = [
            one
            for one in self._live
            if one not in seconds and (one.meaning.has_unit or one.meaning.role)
        ]
        for one in seconds:
            alike = [other for other in firsts if other.is_outward == one.is_outward]
            if alike and self._covered(one, alike):
                self._pass([one], why)

    def _covered(self, one: Channel, others: list[Channel]) -> bool:
        kinds = [other.rows for other in others if other.rows is not None]
        if one.rows is None or len(kinds) < len(others):
            return True
        theirs = np.any(kinds, axis=0)
        return bool(np.isin(self._households[one.rows], self._households[theirs]).all())

    def _signs(self) -> dict[Channel, int]:
        if self._of(None) == self._live:
            return dict.fromkeys(self._undirected(), 1)
        if self._of("import") and self._of("export"):
            self._pass(
                self._of("consumption", "production"), "the grid's import and export are given"
            )
        elif self._of("net") and not (
            self._of("import", "consumption") and self._of("export", "production")
        ):
            self._pass(
                self._of("import", "export", "consumption", "production"), "the net is given"
            )
        self._infer_import()
        inward, outward = self._flow("import", "consumption"), self._flow("export", "production")
        if not inward and not outward:
            signs = dict.fromkeys(self._added(self._of("net")), 1)
        else:
            self._check_pair(inward, outward)
            signs = dict.fromkeys(inward, 1) | dict.fromkeys(outward, -1)
        for one in self._of(None, "net"):
            if one not in signs:
                self._explain(one, signs)
        return signs

    def _undirected(self) -> list[Channel]:
        first = next((one for one in self._live if one.meaning.has_unit), self._live[0])
        for one in self._live:
            if one.header != first.header and proportional(one.values, first.values):
                self._pass([one], f"it follows from {first.label}")
        if len(self._live) > 1 and not self._alike(self._live):
            labels = " or ".join(one.label for one in self._live[:6])
            raise self._sheet.error(
                f"the readings may be {labels}: choose with --column kwh=HEADER; give each a "
                "direction with --word HEADER=import or export; or, if each is a household, set "
                "--name-by column"
            )
        return self._live

    def _infer_import(self) -> None:
        """As in "Energy" beside "Returned energy". A net is negative while there is export."""
        if len(open_ones := self._of(None)) != 1 or len(self._live) != len(self._of("export")) + 1:
            return
        [one], exports = open_ones, self._of("export")
        if any(one.unknown != other.unknown for other in exports) or one.rows is not None:
            return
        exporting = np.any([np.nan_to_num(other.values) != 0 for other in exports], axis=0)
        if (one.values[exporting] < 0).any():
            one.meaning |= Meaning(frozenset({"net"}))
            self._pass(exports, "the net is given")
        elif (one.values[exporting] == 0).any() or not exporting.any():
            one.meaning |= Meaning(frozenset({"import"}))

    def _flow(self, at_grid: Role, at_home: Role) -> list[Channel]:
        grid, home = self._added(self._of(at_grid)), self._added(self._of(at_home))
        if grid and home:
            if not self._agree(grid, home):
                raise self._unsettled(home[0], f"may or may not be a part of {grid[0].label}")
            self._pass(home, f"it is the same as {grid[0].label}")
        return grid or home

    def _check_pair(self, inward: list[Channel], outward: list[Channel]) -> None:
        """A home's use less its production is its net load. What it drew less that is not."""
        made = outward and outward[0].meaning.role == "production" and not self._of(None)
        if made and (not inward or inward[0].meaning.role == "import"):
            raise self._unsettled(outward[0], "may be export, or made and used in the home")

    def _added(self, channels: list[Channel]) -> list[Channel]:
        """Those of one direction, if they are parts of a whole; or that whole."""
        if len(channels) < 2 or self._alike(channels):
            return channels
        for one in channels:
            others = [other for other in channels if other is not one]
            whole = not one.parts or "total" in one.meaning.tags
            if whole and self._agree([one], others):
                self._pass(others, f"it is a part of {one.label}, or the same")
                return [one]
        parted = [one for one in channels if one.parts]
        separate = all("separate" in one.meaning.tags for one in parted)
        whole = len(channels) - len(parted) <= int(separate)
        distinct = len({one.parts for one in channels}) == len(channels)
        guessed = [one for one in channels if "declared" not in one.meaning.tags]
        if not (whole and distinct and len({frozenset(one.unknown) for one in guessed}) < 2):
            raise self._unsettled(channels[1], f"may add to {channels[0].label}, or repeat it")
        return channels

    def _agree(self, some: list[Channel], others: list[Channel]) -> bool:
        """Whether they add up to the same for each household and time."""
        keys = np.array([self._households, self._seconds])[:, self._sheet.usable]
        of = np.unique(keys, axis=1, return_inverse=True)[1]
        totals = (np.nansum([one.values for one in own], axis=0) for own in (some, others))
        return agree(*(np.bincount(of, one[self._sheet.usable]) for one in totals))

    def _alike(self, channels: list[Channel]) -> bool:
        """Rows of one column that differ only in their unit."""
        return len({(one.header, replace(one.meaning, unit=None)) for one in channels}) == 1

    def _explain(self, one: Channel, signs: dict[Channel, int]) -> None:
        """One that has no direction, or gives the net again."""
        net = sum(sign * np.abs(np.nan_to_num(other.values)) for other, sign in signs.items())
        if one.rows is not None:
            same = one.meaning.role == "net"
        else:
            same = any(
                proportional(one.values, other) for other in (net, *(o.values for o in signs))
            )
        if not same:
            known = next(iter(signs)).label
            raise self._unsettled(one, f"has no known direction, or does not fit {known}")
        self._pass([one], "it follows from the other channels")

    def _check_households(self) -> None:
        for one in self.passed:
            if (
                one.meaning.role != "skip"
                and not one.is_zero
                and not self._covered(one, [*self.signs])
            ):
                raise self._unsettled(one, "is all that some households have")

    def _unsettled(self, one: Channel, doubt: str) -> Exception:
        return self._sheet.error(
            f"{one.label} {doubt}: say what it is with --word {one.word + '=import'!r}, export or "
            "skip; or name the net energy with --column kwh=HEADER"
        )
