"""A statement from the output topics, or from a folder of results."""

from collections.abc import Sequence
from datetime import date

import msgspec

from flexwatch.jobs.results import Read
from flexwatch.report.statement import statement_files
from operators.settlement.period_shares import period_shares
from operators.settlement.shares import hidden
from operators.settlement.statement import statement
from schemas.settings import Settings
from schemas.statement import Statement


def settle_up(
    read: Read,
    settings: Settings,
    first: date | None = None,
    last: date | None = None,
    previous: Statement | None = None,
    notes: Sequence[str] = (),
) -> tuple[Statement, dict[str, bytes]]:
    """The statement, and its files by name."""
    notes = list(notes)
    # A settlement is published after its verification, so this order finds both of each.
    settlements = list(read("settlements", notes))
    made = statement(read("verifications", notes), settlements, settings, first, last, previous)
    erased = {one.alias for one in read("erased", notes)}
    shares = period_shares(made.lines, (hidden(one, erased) for one in read("shares", notes)))
    notes += (
        f"Shares of {one.pool} are missing: {one.amount} {one.currency} is on no household."
        for one in shares
        if not one.household
    )
    made = msgspec.structs.replace(made, notes=made.notes + notes)
    return made, statement_files(made, shares)
