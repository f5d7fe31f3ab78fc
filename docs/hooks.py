"""MkDocs hooks: the README is the site's front page, and linked source files travel with it."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
SOURCE_LINK = re.compile(r"\]\(\.\./([^)#]+)\)")


def on_files(files: Any, config: Any) -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    for name in set(SOURCE_LINK.findall(pages)):
        files.append(
            File.generated(config, f"source/{name}.txt", content=(ROOT / name).read_bytes())
        )


def on_page_markdown(markdown: str, **_: Any) -> str:
    return SOURCE_LINK.sub(r"](source/\1.txt)", markdown)
