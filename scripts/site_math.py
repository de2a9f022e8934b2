"""A Markdown extension: equations become MathML when the site is built, so that it needs no network to be read."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

_EQUATION = re.compile(r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _rendered(match: re.Match[str]) -> str:
    equation = convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
    if "\\" in equation:
        raise ValueError(f"latex2mathml does not know a command in {match[2]}")
    return equation


class _Equations(Postprocessor):
    def run(self, text: str) -> str:
        return _EQUATION.sub(_rendered, text)


class MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_Equations(md), "mathml", 0)  # after all others, which restore the raw text


def makeExtension() -> MathML:
    return MathML()
