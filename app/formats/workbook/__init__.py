"""Excel's xlsx: `package` finds the sheets, `survey` sizes one up, and `table` reads it as the CSV that it would be."""

from app.config.errors import InvalidInput
from app.formats.reading import Reading
from app.formats.tables import Format
from app.formats.workbook.package import is_workbook
from app.formats.workbook.table import decode

FORMAT = Format("xlsx", decode, members=is_workbook, in_source=True)


def no_sheets(reading: Reading) -> InvalidInput:
    found = f"this file is {reading.report.format}" if reading.report.format else "none was sent"
    return reading.invalid("conflicting_option", f"sheet is for an xlsx workbook, but {found}. Unset sheet.")
