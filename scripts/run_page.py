"""Run the Python blocks of a page of the manual from top to bottom, in the working folder.

python scripts/run_page.py docs/tutorials/first_design.md
"""

import re
import sys
from pathlib import Path
from typing import Any


def blocks(page: Path) -> list[tuple[str, str]]:
    """Each fenced block's language and text."""
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def run_block(code: str, page: Path, namespace: dict[str, Any]) -> None:
    exec(compile(code, f"<{page.name}>", "exec"), namespace)


if __name__ == "__main__":
    path, names = Path(sys.argv[1]), {"__name__": "__main__"}
    for language, text in blocks(path):
        if language == "python":
            run_block(text, path, names)
