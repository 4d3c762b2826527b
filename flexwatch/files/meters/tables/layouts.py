"""A table of meter values, in whichever layout it has."""

from dataclasses import replace

from flexwatch.files.header_row import is_data
from flexwatch.files.meters.parts import Part
from flexwatch.files.meters.tables import shapes
from flexwatch.files.meters.tables.by_channel import channels_part
from flexwatch.files.meters.tables.by_home import homes_part
from flexwatch.files.meters.tables.homes import home_columns
from flexwatch.files.meters.tables.table import Table
from flexwatch.files.options import FileOptions
from flexwatch.files.sheet import Sheet
from schemas.outputs import Rejection


def table_part(sheet: Sheet, options: FileOptions, rejections: list[Rejection]) -> Part:
    if is_data(shapes.outer_columns(sheet)):
        raise sheet.error(
            "its first row has dates: it needs a header, and a row for each time or day"
        )
    options = shapes.with_known_export(sheet, options)
    unwanted = {text.strip().casefold() for text in options.ignore}
    ignored = [name for name in sheet.columns if name.casefold() in unwanted]
    for name in ignored:
        del sheet.columns[name]
    table = Table(shapes.reshaped(sheet), options)
    sheet, columns = table.sheet, table.columns
    numeric = [one for one in columns.left if table.may_hold_numbers(one)]
    named = table.household or table.net
    homes = [] if named else home_columns(sheet, numeric, table.words, options)
    part = homes_part(table, homes) if homes else channels_part(table, numeric)
    columns.report()
    sheet.require_some()
    rejections += sheet.rejections
    uses = {name: columns.uses[name] for name in sheet.columns}
    return replace(
        part,
        columns=uses | dict.fromkeys(ignored, "ignored: --ignore says so"),
        plain=table.is_plain,
        title=sheet.title,
        side=table.times.side,
        time_header=table.timing.main.headers[0].text,
        offset=table.times.offset,
        spans=table.timing.end is not None,
    )
