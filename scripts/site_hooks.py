"""MkDocs hooks: equations become MathML when the site is built, so that it needs no network to be read."""

import html
import re
from typing import Any

from latex2mathml.converter import convert


def on_page_content(content: str, **_: Any) -> str:
    def render(match: re.Match[str]) -> str:
        equation = convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
        if "\\" in equation:
            raise ValueError(f"latex2mathml does not know a command in {match[2]}")
        return equation

    return re.sub(r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', render, content, flags=re.DOTALL)
