"""Whether two results are the same."""

import math
import re

from differences import comparable_type

Row = list[str]


def parse(output: str) -> tuple[Row, list[Row]]:
    """The types and the rows. The names are left out, since the two sides' expressions may be worded differently."""
    lines = [line.split("\t") for line in output.split("\n")[:-1]]
    if not lines:
        return [], []
    if lines[0] == [""]:
        # If there are only totals, the reference gives the header after them.
        lines = lines[2:] + lines[:2]
    return [comparable_type(name) for name in lines[1]], lines[2:]


def has_rows(output: str) -> bool:
    return bool(parse(output)[1])


def as_float(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return None


def sort_key(row: Row, floats: list[bool]) -> list[str]:
    """The last digits of a float decide the order only if nothing else does."""
    exact = []
    rounded = []
    for cell, is_float in zip(row, floats, strict=False):
        number = as_float(cell) if is_float else None
        if number is None:
            exact.append(cell)
        else:
            rounded.append(f"{number + 0.0:.8e}")
    return exact + rounded + row


def same_cell(ours: str, theirs: str, is_float: bool) -> bool:
    if ours == theirs:
        return True
    first, second = as_float(ours), as_float(theirs)
    if not is_float or first is None or second is None:
        return False
    # Sums of floats round in the order of their rows.
    return math.isclose(first, second, rel_tol=1e-11, abs_tol=1e-9)


def difference(ours: str, theirs: str, *, is_ordered: bool) -> tuple[str, str] | None:
    """What differs, and the first example."""
    our_types, our_rows = parse(ours)
    their_types, their_rows = parse(theirs)
    if their_types and our_types != their_types:
        return "wrong types", f"ours:   {our_types}\ntheirs: {their_types}"

    floats = [bool(re.fullmatch(r"(Nullable\()?Float\d+\)?", name)) for name in our_types]
    if not is_ordered:
        our_rows.sort(key=lambda row: sort_key(row, floats))
        their_rows.sort(key=lambda row: sort_key(row, floats))

    counts = f"{len(our_rows)} rows of ours, {len(their_rows)} of theirs"
    for our_row, their_row in zip(our_rows, their_rows, strict=False):
        if len(our_row) != len(their_row) or not all(map(same_cell, our_row, their_row, floats)):
            return "wrong rows", f"{counts}\nours:   {our_row}\ntheirs: {their_row}"
    if len(our_rows) != len(their_rows):
        extra = our_rows[len(their_rows) :] or their_rows[len(our_rows) :]
        return "wrong rows", f"{counts}, such as {extra[0]}"
    return None
