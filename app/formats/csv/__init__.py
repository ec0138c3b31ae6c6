"""CSV and its relatives: `delimiter` and `layout` find the table, `cells` reads a number, `table` reads it all."""

from app.formats.csv.table import CsvTable
from app.formats.tables import Format

FORMAT = Format("csv", CsvTable)
