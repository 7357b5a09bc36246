"""The reader of text tables: which cells are labels, and which are the field."""

import numpy as np

from jaxstrang._files.cells import Row, is_number, is_value, rows_of, value_of
from jaxstrang._files.points import doubts_of_lattice, from_points
from jaxstrang._files.request import Refusal, Request, Stored

_SAY_WHICH = "Pass header=True if it holds labels, or header=False if it is data."


def read_table(request: Request) -> Stored:
    rows, commented = rows_of(request.path.read_bytes())
    lines = _without_empty_margin(rows)
    rows = _without_titles(lines)
    named = bool(rows) and _are_names(rows[0].cells)
    names, body = (rows[0].cells, rows[1:]) if named else (commented, rows)
    is_plain = all(len(x.cells) == len(body[0].cells) and all(map(is_value, x.cells)) for x in body)
    doubts: list[str] = []
    if body and is_plain and request.header is None:
        table = _numbers(request, body)
        if field := from_points(request, names if len(names) == table.shape[1] else [], table):
            return field._replace(doubts=[*field.doubts, *_doubts_of_titles(lines, rows)])
        doubts += doubts_of_lattice(table)
    if (variable := request.variable) is not None:
        raise Refusal(f"it has no columns x and y, so variable={variable!r} has no meaning.")
    table = _numbers(request, body := _without_labels(rows, request.header))
    # The name of a single column is told from a spoilt value no better than a title is.
    top = body if table.shape[1] == 1 and not request.header else rows
    doubts += _doubts_of_titles(lines, top) + _doubts_of_blocks(body)
    return Stored(table.ravel() if 1 in table.shape else table, doubts=doubts)


def _doubts_of_titles(lines: list[Row], rows: list[Row]) -> list[str]:
    """A doubt if one of the lines above the rows has nearly as many numbers as a row."""
    width = len(rows[-1].cells)
    for line, cells in lines[: len(lines) - len(rows)]:
        if sum(map(is_number, " ".join(cells).split())) >= max(width - 1, min(width, 2)):
            return [
                f"line {line} is skipped as a title, but its numbers could be a row. Mend it if "
                "so, or else begin it with #."
            ]
    return []


def _doubts_of_blocks(rows: list[Row]) -> list[str]:
    """A doubt if some rows stand further apart than others. Double spacing is none."""
    gaps = np.diff([row.line for row in rows])
    if len(set(gaps)) < 2:
        return []
    starts = np.flatnonzero(gaps > gaps.min()) + 1
    return [
        f"blank lines or comments part the rows into {len(starts) + 1} blocks, the second from "
        f"line {rows[starts[0]].line}. They are joined: split the result if they are frames, and "
        "write NaN for a row that is missing."
    ]


def _numbers(request: Request, rows: list[Row]) -> np.ndarray:
    if not any(is_number(cell) for row in rows for cell in row.cells):
        raise Refusal("it holds no numbers.")
    width = len(rows[0].cells)
    request.allow([len(rows), width])
    for line, cells in rows:
        if word := next((cell for cell in cells if not is_value(cell)), None):
            raise Refusal(
                f"line {line} holds {word!r:.60}, which is not a number. Mend or empty it."
            )
        if len(cells) != width:
            raise Refusal(
                f"its rows are ragged: line {line} has {len(cells)} cells, and line {rows[0].line} "
                f"has {width}. Mark missing values with NaN."
            )
    if all(any(mark in cell for row in rows for cell in row.cells) for mark in ".,"):
        raise Refusal("it mixes decimal points and commas. Use one, with no thousands separator.")
    return np.array([[value_of(cell) for cell in row.cells] for row in rows])


def _without_empty_margin(rows: list[Row]) -> list[Row]:
    """The rows without padding: empty rows at the end, and an empty cell after every line."""
    while rows and len(rows[-1].cells) > 1 and not any(rows[-1].cells):
        rows = rows[:-1]
    if all(len(row.cells) == 1 or not row.cells[-1] for row in rows):
        return [Row(line, cells[:-1] or cells) for line, cells in rows]
    return rows


def _without_titles(rows: list[Row]) -> list[Row]:
    """The rows from the first that may be data, with the names just above it if there are any."""

    def is_data(cells: list[str]) -> bool:
        if len(cells) == len(rows[-1].cells):
            return any(cells) and not _are_names(cells)
        return is_value(cells[0]) and any(map(is_number, cells)) and all(map(is_value, cells))

    first = next((i for i, row in enumerate(rows) if is_data(row.cells)), len(rows))
    worded = [i for i in range(first) if not all(map(is_value, rows[i].cells))]
    if not worded or first == len(rows):
        return rows
    above, width = rows[worded[-1]].cells, len(rows[first].cells)
    is_header = len(above) in (width, width - 1) and (width == 1 or any(above[1:]))
    if is_header and len(above) == width - 1:
        is_header = _numbers_rows([row.cells[0] for row in rows[first:]])
    # A short first row is itself the labels. Empty rows under a title only set it apart.
    return rows[worded[-1] :] if is_header and width == len(rows[-1].cells) else rows[first:]


def _without_labels(rows: list[Row], header: bool | None) -> list[Row]:
    if not rows or header is False:
        return rows
    (line, top), body = rows[0], rows[1:]
    side = [row.cells[0] for row in body]
    is_titled = _are_names(top[:1]) and len(top) > 2 and all(map(is_number, top[1:]))
    if is_titled and (header or _counts(top[1:]) or _evenly_spaced(top[1:])):
        top = ["", *top[1:]]  # pandas puts the name of the index there.
    # Between spaces, an empty corner cell shows only as a short first row.
    named = _are_names(top)
    numbered = _numbers_rows(side) if named else _counts(side)
    if body and len(top) == len(body[0].cells) - 1 and (header or numbered):
        top = ["", *top]
    # Among decimals, a run of whole numbers stands out as labels.
    decimals = any("." in cell or "," in cell for row in body for cell in row.cells)
    indexed = decimals and len(side) > 1 and _counts(side) and len(top) > 1
    corner = len(top) > 1 and not top[0] and all(top[1:])
    labelled = header or named
    if (indexed and labelled) or (corner and (labelled or _counts(top[1:]) or _counts(side))):
        return [Row(number, cells[1:]) for number, cells in body]
    whole = decimals and all(map(str.isdigit, top[1:] + side))
    if corner and (whole or _are_coordinates(top[1:], side)):
        raise Refusal(f"line {line} and the first column look like coordinates. {_SAY_WHICH}")
    if labelled:
        return body
    offset_count = decimals and all(map(str.isdigit, top)) and _evenly_spaced(top)
    if body and (_counts(top) or (offset_count and int(top[1]) == int(top[0]) + 1)):
        raise Refusal(f"line {line} only counts {', '.join(top[:3])}, …. {_SAY_WHICH}")
    if decimals and len(side) > 1 and len(top) > 1 and _counts([top[0], *side]):
        raise Refusal("its first column only counts 0, 1, 2, …. Remove it, or pass header=False.")
    return rows


def _are_names(cells: list[str]) -> bool:
    """Whether the cells hold words and no numbers. A dash or #DIV/0! is a bad value, no word."""
    words = (c for c in cells if not is_value(c) and not c.startswith("#"))
    return not any(map(is_number, cells)) and any(any(map(str.isalpha, word)) for word in words)


def _counts(cells: list[str], first: int = 0) -> bool:
    return len(cells) > 0 and cells == [str(first + i) for i in range(len(cells))]


def _numbers_rows(cells: list[str]) -> bool:
    """Whether the cells number the rows: from 0 as pandas does, or from 1 as R does."""
    return _counts(cells) or (len(cells) > 1 and _counts(cells, first=1))


def _are_coordinates(*lines: list[str]) -> bool:
    """Whether each line only rises or only falls."""
    slopes = [np.sign(np.diff([value_of(cell) for cell in cells])) for cells in lines]
    return all(len(signs) > 0 and abs(signs.sum()) == len(signs) for signs in slopes)


def _evenly_spaced(cells: list[str]) -> bool:
    steps = np.diff([value_of(cell) for cell in cells])
    return len(steps) > 1 and bool(steps[0] != 0 and np.allclose(steps, steps[0], 1e-3, 0))
