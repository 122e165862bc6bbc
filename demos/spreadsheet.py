"""Named columns of numbers from a CSV file, as spreadsheets save it in any language."""

import codecs
import csv
import io
import re
from pathlib import Path

import numpy as np

SUMMARY = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|gesamt|mean|average|mittelwert):?")


def read_columns(path, names):
    """Return an array for each name. A line that cannot be read is an error, and is never skipped."""
    raw = Path(path).read_bytes()
    try:
        text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    delimiter, rows = _rows_below_header(text, names, path)
    mark = _decimal_mark([cell for cells in rows.values() for cell in cells], delimiter, path)
    table = [[_number(cell, mark, f"{path}, line {line}") for cell in cells] for line, cells in rows.items()]
    return np.array(table).reshape(-1, len(names)).T


def _rows_below_header(text, names, path):
    """Return the delimiter, and by line the cells of the wanted columns. Title rows may come first."""
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        for cells in reader:
            header = [cell.strip().casefold() for cell in cells]
            if all(header.count(name.casefold()) == 1 for name in names):
                places, rows = [header.index(name.casefold()) for name in names], {}
                for cells in filter(lambda cells: "".join(cells).strip(), reader):
                    if len(cells) <= max(places) or "".join(cells[len(header) :]).strip():
                        raise ValueError(
                            f"{path}, line {reader.line_num} has {len(cells)} cells, not {len(header)}."
                        )
                    if any(SUMMARY.fullmatch(cell.strip()) for cell in cells):
                        raise ValueError(f"{path}, line {reader.line_num} sums up other rows. Delete it.")
                    rows[reader.line_num] = [cells[place].strip() for place in places]
                return delimiter, rows
    raise ValueError(f"{path} has no row that names each of the columns {', '.join(names)} once.")


def _decimal_mark(cells, delimiter, path):
    """A mark that is followed by three digits may group thousands, so the other numbers must tell."""
    sure = {found[1] for cell in cells if (found := re.search(r"([.,])(\d{1,2}|\d{4,})([eE].*)?$", cell))}
    sure |= {found[1] for cell in cells if (found := re.search(r"(?:^-?0|\d{4})([.,])", cell))}
    doubtful = [cell for cell in cells if "," in cell or ("." in cell and delimiter != ",")]
    if len(sure) > 1:
        raise ValueError(f"{path} has both decimal points and decimal commas. Save it with one of them.")
    if doubtful and not sure:
        raise ValueError(
            f"In {path}, {doubtful[0]!r} may have a decimal mark or group thousands. Add a digit."
        )
    return sure.pop() if sure else "."


def _number(cell, mark, where):
    groups = r"[\s'’" + (",]" if mark == "." else ".]")
    plain = re.sub(rf"(?<=\d){groups}(?=\d{{3}}(?!\d))", "", cell).replace("−", "-").replace(mark, ".")
    if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", plain):
        raise ValueError(f"{where}: {cell!r} is not a number. Correct it, or delete the row.")
    return float(plain)
