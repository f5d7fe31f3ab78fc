"""Names that users choose, kept as plain text wherever they go."""

from __future__ import annotations

import hashlib
import re
import unicodedata


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that none can steer a terminal."""
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(
        ascii(c)[1:-1] if c != "\n" and unicodedata.category(c) in hidden else c for c in text
    )


def file_name(text: str) -> str:
    """A name that is safe on every file system, and differs whenever `text` does."""
    safe = re.sub(r"[^a-z0-9]+", "-", text.lower())[:48].strip("-")
    if safe == text:
        return safe
    digest = hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:8]
    return f"{safe or 'name'}-{digest}"


def spreadsheet_text(text: str) -> str:
    """`text` as a CSV cell that a spreadsheet will not run as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
