"""The tables of words.toml."""

import re
import tomllib
import unicodedata
from importlib import resources
from typing import Any

_TABLES: dict[str, Any] = tomllib.loads(
    resources.files("flexwatch.files").joinpath("words.toml").read_text(encoding="utf-8")
)
_ACCENT = re.compile("[\u0300-\u036f]")


def folded(text: str) -> str:
    """Without case or accents."""
    return _ACCENT.sub("", unicodedata.normalize("NFKD", text)).casefold()


def words_of(name: str) -> frozenset[str]:
    return frozenset(folded(_TABLES[name]).split())


def word_table(name: str) -> dict[str, list[str]]:
    return {key: folded(words).split() for key, words in _TABLES[name].items()}


def patterns_of(name: str) -> list[tuple[str, re.Pattern[str]]]:
    return [(key, re.compile(one)) for key, own in _TABLES[name].items() for one in own]
