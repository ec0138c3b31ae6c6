"""CSV and its relatives: `delimiter` and `layout` find the table, `cells` reads a number, `table` reads it all."""

from app.formats.csv.table import CsvTable
from app.formats.frames import Frame
from app.formats.reading import Reading


def decode(view: memoryview, reading: Reading) -> Frame:
    return CsvTable(view, reading)
