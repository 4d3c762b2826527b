"""What a benchmark prints: its progress, and one line of JSON at its end."""

import json
import sys
from statistics import median
from typing import Any


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def report(figures: dict[str, Any]) -> None:
    print(json.dumps(figures))


def spread(runs: list[float], digits: int | None = None) -> dict[str, float]:
    figures = {"median": median(runs), "least": min(runs), "most": max(runs)}
    return {name: round(figure, digits) for name, figure in figures.items()}
