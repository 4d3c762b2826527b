"""Write output files, and tables that are safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path

from schemas.settings import UnusableError
from schemas.units import utc_text

FORMULA_STARTS = ("=", "+", "-", "@")


def write_files(folder: Path, contents: dict[str, bytes]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in contents.items():
            (folder / name).write_bytes(content)
    except OSError as error:
        raise UnusableError(f"{error.filename}: cannot be written: {error.strerror}") from None


def spreadsheet(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(FORMULA_STARTS) else value
    if isinstance(value, bool):
        return str(value).lower()
    return utc_text(value) if isinstance(value, datetime) else value
