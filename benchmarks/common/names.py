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


def abridged(text: str, most: int) -> str:
    """At most `most` characters, which still differ whenever `text` does."""
    return text if len(text) <= most else f"{text[: most - 11]}...{_digest(text)}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:8]


def file_name(text: str) -> str:
    """A name that is safe on every file system, and differs whenever `text` does."""
    safe = re.sub(r"[^a-z0-9]+", "-", text.lower())[:48].strip("-")
    if safe == text:
        return safe
    return f"{safe or 'name'}-{_digest(text)}"


def spreadsheet_text(text: str) -> str:
    """`text` as a CSV cell that a spreadsheet will not run as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
