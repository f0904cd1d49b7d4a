"""Keep a label from a file as text, wherever it is shown or written."""

# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


def printable(text: str) -> str:
    """With control characters spelt out, since a terminal obeys them and XML forbids them."""
    return "".join(
        letter if letter.isprintable() else " " if letter == "\t" else ascii(letter)[1:-1]
        for letter in text
    )


def as_cell(text: str) -> str:
    """For a CSV file. A leading apostrophe tells a spreadsheet that the cell is text."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(_FORMULA_STARTS) else text


def from_cell(cell: str) -> str:
    """The text that `as_cell` was given."""
    return cell[1:] if cell.startswith("'") and as_cell(cell[1:]) == cell else cell
