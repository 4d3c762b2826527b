"""Fill in a page's template."""

from decimal import Decimal
from math import isnan
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined


def render(template: str, **values: Any) -> str:
    """Every value is escaped, except the markup of plots."""
    loader = PackageLoader("flexwatch.report", "templates")
    pages = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    pages.filters["number"] = _number
    return pages.get_template(template).render(**values)


def _number(value: float | Decimal | None, digits: int = 1) -> str:
    if value is None or isnan(value):
        return "\u2013"
    # Adding zero turns a negative zero into a plain one.
    return f"{round(float(value), digits) + 0:,.{digits}f}"
