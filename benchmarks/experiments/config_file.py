"""Reading a TOML file the way editors really save them."""

from __future__ import annotations

import codecs
import json
import re
import tomllib
from pathlib import Path
from typing import Any

MAX_BYTES = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if b"\0" in raw[:2]:  # UTF-16 without a mark: an ASCII first character has a zero byte
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"


class ConfigFile:
    """The `text` and parsed `values` of a file, with errors that name its lines."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
        if len(raw) > MAX_BYTES:
            raise ValueError(
                f"{path} is larger than the limit of {MAX_BYTES:,} bytes for a config."
            )
        text = raw.decode(_encoding(raw), errors="replace").lstrip("\ufeff").rstrip("\x1a")
        self.text = re.sub(r"\r+\n|\r", "\n", text)
        try:
            self.values: dict[str, Any] = tomllib.loads(self.text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            found = re.search(r"at line (\d+)", str(error))
            number = int(found[1]) if found else len(self.text.rstrip().split("\n"))
            line = self.text.split("\n")[number - 1].strip()
            raise ValueError(
                f"{path}, line {number}: not valid TOML: {error}: {line:.80}"
            ) from None
        if not self.values:
            raise ValueError(f"{path} is empty: it sets nothing.")
        # Bytes of an unknown code page do no harm in a comment. In a value they would be a guess.
        if "\ufffd" in json.dumps(self.values, ensure_ascii=False, default=str):
            raise ValueError(
                f"{self._where('^[^#]*' + chr(0xFFFD))}: the text is not UTF-8, and its code page "
                "cannot be known. Save the file as UTF-8."
            )

    def _where(self, pattern: str) -> str:
        for number, line in enumerate(self.text.split("\n"), 1):
            if re.search(pattern, line, re.IGNORECASE):
                return f"{self.path}, line {number}"
        return str(self.path)

    def locate(self, error: Exception) -> str:
        """The message of `error`, after the file's name and the line of the first name in it."""
        message = str(error)
        found = re.search(r"Unknown [\w ]+ '([^']+)'|(?:parameter|[Ss]etting|key) '?(\w+)", message)
        if not found:
            return f"{self.path}: {message}"
        name = re.escape(found[1] or found[2])
        return f"{self._where(rf'^[^#]*(?<![a-z_-]){name}(?![a-z_-])')}: {message}"
