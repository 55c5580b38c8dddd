"""What stands about a header and is no person: the questions of a survey, units, and R's row names."""

import re
from collections.abc import Collection, Sequence

from ldiv_polars.files.csv.missing import MARKERS, MARKERS_AMONG_NUMBERS

_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']\s*:""")
_ANSWER_KINDS = ("Response", "Open-Ended Response", "Response ID", "Other (please specify)")
_NUMBER_OR_DATE = re.compile(r"[-+$€£(]?[0-9][-0-9.,:/ TZ+%)]*")
_ID = re.compile(r"(?i:.*(id|key|no|nr|number))")
MOST_LABEL_ROWS = 3
_FEW_ROWS = 8


def count_import_rows(rows: Sequence[Sequence[str]]) -> int:
    """How many of the rows below a header end with the import ids that Qualtrics writes."""
    first = rows[:MOST_LABEL_ROWS]
    return max((at + 1 for at, cells in enumerate(first) if any(map(_IMPORT_ID.match, cells))), default=0)


def is_label_row(
    header: Sequence[str], row: Sequence[str], others: Sequence[Sequence[str]], codes: Collection[str]
) -> bool:
    """Whether a row describes the columns. None of its cells may look like those of the other rows."""
    markers = {"", *MARKERS_AMONG_NUMBERS, *(marker.lower() for marker in (*MARKERS, *codes))}
    filled = {at: cell for at, cell in enumerate(row) if cell.lower() not in markers}
    over_numbers = over_categories = 0
    for at, cell in filled.items():
        below = [cells[at] for cells in others if at < len(cells) and cells[at].lower() not in markers]
        if cell in below or _NUMBER_OR_DATE.fullmatch(cell):
            return False
        if below and all(map(_NUMBER_OR_DATE.fullmatch, below)):
            over_numbers += 1
        elif len(below) >= _FEW_ROWS and 2 * len(set(below)) <= len(below):
            over_categories += 1
    questions = sum(cell in _ANSWER_KINDS or (cell.endswith("?") and " " in cell) for cell in filled.values())
    restated = sum(_letters(row[at]) == _letters(name) for at, name in enumerate(header) if at in filled)
    # A person may have a rare value or two, so those count half as much as a question or a word for a number.
    signs = 2 * (over_numbers + questions + restated) + over_categories
    are_units = 0 < over_numbers == len(filled) < len(header) - 1
    return signs >= 4 or over_categories >= 3 or are_units


def has_row_names(header: Sequence[str], rows: Sequence[Sequence[str]], quoted: bool) -> bool:
    """R's write.table starts each row with its name, and gives that column none in the header.

    `quoted` says that the file has its quotes where R puts them.
    """
    if not rows or len(header) < 2 or any(len(cells) != len(header) + 1 for cells in rows):
        return False
    names = [cells[0] for cells in rows]
    if len(set(names)) < len(names) or not any(cells[-1] for cells in rows):
        return False
    # Rows with a cell too many may also start with the header's own running id.
    own_id = _ID.fullmatch(header[0]) and len({cells[1] for cells in rows}) < len(rows)
    counts_rows = names == [str(number + 1) for number in range(len(rows))]
    return quoted or (counts_rows and not own_id)


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text).casefold()
