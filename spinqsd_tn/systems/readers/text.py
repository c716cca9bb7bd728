"""The text of a user's file."""

import os
import re
from pathlib import Path

# Tried in this order if there is no byte-order mark, which Excel's "Unicode text" has. Latin-1
# decodes any bytes, so the library never goes on to guess.
_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]


def read_text(path: str | os.PathLike[str]) -> str:
    """The text with plain spaces and line ends, and without the fences of pasted Markdown."""
    from bs4 import UnicodeDammit

    data = Path(path).expanduser().read_bytes() or b"\n"  # the library logs a warning for none
    text = UnicodeDammit(data, user_encodings=_ENCODINGS).unicode_markup or ""
    if "\0" in text:
        raise ValueError(
            f"{path} is not a text file in UTF-8, Windows-1252, or UTF-16 with a byte-order mark. "
            "Save it as UTF-8, and a spreadsheet as CSV."
        )
    text = re.sub(r"\r{0,2}\n|\r", "\n", text).replace("\xa0", " ")
    return re.sub(r"(?m)^```\w*$", "", text)
