"""Show what a user or a file has named, without letting it act."""

import re


def printable(text: str) -> str:
    """Spell out the control characters, which a terminal would obey, and the halves of broken file names."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], text)


def cell(text: str) -> str:
    """An apostrophe keeps a spreadsheet from taking text for a formula."""
    return f"'{text}" if re.match(r"'*\s*[-=+@]", text) else text
