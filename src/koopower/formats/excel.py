"""Excel workbooks. A cell that holds a number is that number, and one that holds text is read as a text file's is."""

import pandas as pd

from koopower.errors import InputError
from koopower.formats.base import DataFile
from koopower.formats.cells import decimal_marks
from koopower.formats.footer import MOST_FOOTER_LINES, count_data_rows
from koopower.formats.header import Body, Row, find_header
from koopower.formats.npz import ZIP
from koopower.formats.table import Table
from koopower.formats.text import HEAD_ROWS
from koopower.phrases import listed

OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def recognizes(file: DataFile) -> bool:
    if file.start.startswith(ZIP):
        return file.ending in (".xlsx", ".xlsm") or b"xl/" in file.start
    return file.start.startswith(OLD_OFFICE) and file.ending not in (".doc", ".ppt")


def read(file: DataFile) -> list[Table]:
    file.require_fitting_size()
    sheet = _chosen_sheet(file, _sheets(file)).dropna(how="all", axis=1)
    used = sheet.dropna(how="all")
    rows = _as_text(used.iloc[:HEAD_ROWS])
    body = Body.of(file.name, rows)
    start, names = find_header(rows, body)
    last_rows = _as_text(used.iloc[start:].iloc[-MOST_FOOTER_LINES:])
    closing = len(last_rows) - (count_data_rows(last_rows, body) or len(last_rows))

    first, stop = int(used.index[start]), int(used.index[-closing]) if closing else None
    cells = sheet.iloc[first:stop].reset_index(drop=True).infer_objects().set_axis(range(sheet.shape[1]), axis=1)
    table = Table(
        file.name, cells, names, lambda row: f"row {first + row + 1}", file.options.decimal or _decimal(cells)
    )
    if stop is not None:
        table.notes.append(f"Left out the rows of {file.name} from row {stop + 1} on, which are not data.")
    return [table]


def _sheets(file: DataFile) -> dict[str, pd.DataFrame]:
    """Keep each cell as the type that it has. pandas would turn text into numbers, and errors into empty cells."""
    if file.start.startswith(OLD_OFFICE):
        return dict(pd.read_excel(file.path, sheet_name=None, header=None, dtype=object, engine="xlrd"))
    import openpyxl

    with file.path.open("rb") as stream:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        return {sheet.title: _frame(list(sheet.values)) for sheet in book.worksheets}


def _frame(rows: list[tuple[object, ...]]) -> pd.DataFrame:
    width = max(map(len, rows), default=0)
    return pd.DataFrame([[*row, *[None] * (width - len(row))] for row in rows], dtype=object)


def _chosen_sheet(file: DataFile, sheets: dict[str, pd.DataFrame]) -> pd.DataFrame:
    filled = [name for name, sheet in sheets.items() if len(sheet.dropna(how="all")) > 2]
    key = filled[0] if file.options.key is None and len(filled) == 1 else str(file.options.key)
    if key not in sheets:
        raise InputError(f"{file.name} needs a sheet to be chosen. Set system.key to one of: {listed(sheets)}.")
    return sheets[key]


def _as_text(cells: pd.DataFrame) -> list[Row]:
    return [["" if pd.isna(cell) else str(cell).strip() for cell in row] for row in cells.itertuples(index=False)]


def _decimal(cells: pd.DataFrame) -> str | None:
    marks = decimal_marks(cell.strip() for cell in cells.iloc[:HEAD_ROWS].to_numpy().ravel() if isinstance(cell, str))
    return marks.pop() if len(marks) == 1 else None
