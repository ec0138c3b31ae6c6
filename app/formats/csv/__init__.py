"""CSV and its relatives: `delimiter` and `layout` find the table, `numbers` reads its blocks, `table` joins them."""

from app.formats.csv.table import CsvTable
from app.formats.tables import Format

FORMAT = Format("csv", CsvTable)
