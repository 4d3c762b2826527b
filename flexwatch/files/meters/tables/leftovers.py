"""Make sure that what was not taken from a table cannot matter."""

from collections.abc import Sequence

import numpy as np

from flexwatch.files.cells import BLANKS, numbers
from flexwatch.files.header_row import is_data, loose_cells
from flexwatch.files.headers import FIELDS, Columns, Header
from flexwatch.files.meters.meaning import SKIPPED, Meaning, Words
from flexwatch.files.meters.rows import Array, Conflicts
from flexwatch.files.meters.tables.contents import ContentKind
from flexwatch.files.meters.tables.likeness import proportional
from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import UNNAMED, Codes, Sheet, text_of
from flexwatch.files.stamps import in_likelier_order, stamp
from flexwatch.files.vocabulary import word_table

_BESIDE_THE_POINT = {"aside", "time", "issued", "tariff", "total", "start", "end"}
_MOST_REJECTIONS = 200
_YES_OR_NO = {*word_table("quality")["yes"], *word_table("quality")["no"]}


class Leftovers:
    """`values` are those that count, and `constants` gets the columns that never change.

    With `trusting`, the file or the user has named the net energy. The user's word also stands
    against other columns of energy.
    """

    def __init__(
        self,
        sheet: Sheet,
        options: FileOptions,
        households: Codes,
        values: Sequence[Array],
        conflicts: Conflicts,
        trusting: bool,
    ) -> None:
        self._sheet = sheet
        self._options = options
        self._households = households
        self._values = values
        self._conflicts = conflicts
        self._trusting = trusting
        self.constants: dict[str, str] = {}

    def check(self, columns: Columns, kinds: dict[str, ContentKind], words: Words) -> None:
        for header in columns.left:
            kind, meaning = kinds.get(header.text, "number"), words.of(header.text)
            columns.pass_over(header, self._why_not(header, kind, meaning))
        self._check_headings(words)

    def _why_not(self, header: Header, kind: ContentKind, meaning: Meaning) -> str:
        """Why the column cannot matter."""
        sheet, name = self._sheet, header.text
        cells, codes = sheet.distinct(name)
        texts = [
            text_of(cells[at]) for at in np.flatnonzero(np.bincount(codes[sheet.usable])).tolist()
        ]
        if all(text.casefold() in BLANKS for text in texts):
            return "it is empty"
        if (
            "factor" in meaning.tags
            and "aside" not in meaning.tags
            and {*map(_as_number, texts)} != {1.0}
        ):
            raise sheet.error(
                f"the values may have to be multiplied by {name!r}: do that, or set "
                f"--ignore {name!r}"
            )
        if len(texts) == 1:
            if kind not in ("date", "clock"):
                self.constants[name] = texts[0]
            return "it is the same in every row"
        if len(texts) == sheet.usable.sum() and (kind == "text" or self._counts_rows(header, kind)):
            return "it numbers the rows"
        measures = kind == "number" and any(_as_number(text) % 1 for text in texts[:100])
        if not (measures or meaning.tags & {"issued", "money"}):
            self._check_conflicts(header, [text_of(cell) for cell in cells], codes)
        if "issued" in meaning.tags and kind == "date":
            self._check_order(header, [text_of(cell) for cell in cells], codes)
        if "register" in meaning.tags and kind == "number" and not meaning.role and self._values:
            return "it is a register, and the energy is given"
        if meaning.role == "skip":
            return meaning.why_skipped
        if kind in ("date", "clock"):
            return "the time is given"
        if (
            meaning.tags & _BESIDE_THE_POINT
            or header.key in FIELDS["household"]
            or (header.unit and not meaning.has_unit)
        ):
            return "it has no bearing on the energy"
        pairs = self._households[sheet.usable].astype(np.int64) * len(cells) + codes[sheet.usable]
        own = len(np.unique(pairs)) == len(np.unique(self._households[sheet.usable]))
        # A meter, unlike a household, can be one of gas or of export.
        if own and ("household" in sheet.columns or not self._may_be_direction(texts, meaning)):
            return "it is the same for each household"
        if self._trusting and not self._may_be_direction(texts, meaning):
            energy = meaning.has_unit or meaning.role
            if meaning.role in ("export", "production") and "kwh" in self._options.columns:
                cause = "is not taken off the values, which are taken to be net"
                self._options.note(f"{sheet.name}: {name!r} {cause}")
            if not energy or {"kwh", "readings.kwh"} & {*self._options.columns}:
                return "the net energy is given"
        if kind == "number" and any(
            proportional(self._numbers(header), one) for one in self._values
        ):
            return "it follows from the values"
        said = (
            f"--word {name + '=import'!r} or export"
            if kind == "number"
            else f"--column channel={name!r} or quality="
        )
        raise sheet.error(
            f"the column {name!r} is not understood, and may matter: pass it over with --ignore "
            f"{name!r}, or say what it is, as with {said}"
        )

    def _may_be_direction(self, texts: list[str], meaning: Meaning) -> bool:
        """Two words, beside values that are never negative."""
        words = {text.casefold() for text in texts} - (BLANKS - {"-"})
        flag = words <= _YES_OR_NO and meaning.role is None
        return len(words) == 2 and not flag and not any((one < 0).any() for one in self._values)

    def _numbers(self, header: Header) -> Array:
        return np.where(
            self._sheet.usable, numbers(self._sheet.scratch(), header, self._options), np.nan
        )

    def _counts_rows(self, header: Header, kind: ContentKind) -> bool:
        if kind != "number":
            return False
        values = self._numbers(header)[self._sheet.usable]
        return not (values % 1).any() and (
            header.text.startswith(UNNAMED)
            or np.ptp(values) < len(self._sheet.lines)
            or header.key == "id"
        )

    def _check_conflicts(self, header: Header, texts: list[str], codes: Codes) -> None:
        earlier, later = codes[self._conflicts.earlier], codes[self._conflicts.later]
        if self._options.corrections or not (differing := np.flatnonzero(earlier != later)).size:
            return
        at, name = differing[0], header.text
        raise self._sheet.error(
            f"rows of one household and time have different values, and {name!r} tells them apart, "
            f"as {texts[earlier[at]]!r} and {texts[later[at]]!r}: name it with --column "
            f"household={name!r} or --column channel={name!r}; or set --corrections if the later "
            "row stands",
            int(self._conflicts.later[at]),
        )

    def _check_order(self, header: Header, texts: list[str], codes: Codes) -> None:
        """A row corrects an earlier one only if it was not issued before that."""
        earlier, later = codes[self._conflicts.earlier], codes[self._conflicts.later]
        if self._options.corrections or not len(later):
            return
        issued = in_likelier_order(map(stamp, texts))
        if (stale := np.flatnonzero(issued[later] < issued[earlier])).size:
            raise self._sheet.error(
                f"by {header.text!r} this row is older than one above it for the same household "
                "and time: sort the file by that column, or set --corrections if the later stands",
                int(self._conflicts.later[stale[0]]),
            )

    def _check_headings(self, words: Words) -> None:
        """A line of text among the rows can begin a table of something else."""
        sheet = self._sheet
        last = sheet.lines[sheet.usable].max(initial=0)
        for one in sheet.rejections[:_MOST_REJECTIONS] if sheet.delimiter else ():
            line, meaning = one.source.line or 0, words.of(one.original[:300])
            cells = loose_cells(one.original[:300])
            other = meaning.tags & ({"export", "production", *SKIPPED} - {"money"})
            header = len(cells) == len(sheet.columns) and {*cells} & {*sheet.columns}
            if (other or header) and line < last and not is_data(cells):
                raise sheet.error(
                    f"line {line}, {one.original[:80]!r}, seems to begin a table of something "
                    "else: put each table in a file of its own"
                )


def _as_number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.nan
