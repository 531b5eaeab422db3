"""Undoes what travel does to a text: odd characters, mail quoting, diff marks, comment bars and line numbers.

Marks become spaces and no line is removed, so errors point into the text as it was written. Prompts, warnings, code
fences and prose stay: a reader passes over them before and after a program but refuses them inside one, where they
mean that two programs were pasted or that part of one is missing.
"""

import re

from bpfdbg.syntax.text import Source, blank

_SPACES = "\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u202f\u205f\u3000\x85\u2028"
_LOOKALIKES = {
    **dict.fromkeys(map(ord, _SPACES), " "),
    **dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff\xad"), ""),
    **dict.fromkeys(map(ord, "\u2010\u2011\u2013\u2212"), "-"),
    **dict.fromkeys(map(ord, "\u2018\u2019"), "'"),
    **dict.fromkeys(map(ord, "\u201c\u201d"), '"'),
    ord("\N{MULTIPLICATION SIGN}"): "x",  # blog engines prettify 0x28
    ord("\N{HORIZONTAL ELLIPSIS}"): "...",
}
_ENTITIES = {"&lt;": "<", "&gt;": ">", "&quot;": '"', "&nbsp;": " ", "&amp;": "&"}
_TERMINAL_CODES = r"\x1b\[[0-9;?]*[A-Za-z]|.\x08"  # colours, and the overstrikes of a formatted manual page
_LINE_NUMBER = r"(?m)^[ \t]*+(\d{1,7}+)(?:[ \t]?[:|\u2502]|\.?(?=\s|\Z))"
_NEAR_THE_TOP = 2000


def clean(written: str, file: str) -> Source:
    """The text ready for any reader of programs."""
    text = unquoted(written)
    for step in (_without_diff_marks, _without_line_numbers, _without_comment_bars):
        text = step(text)
    return Source(text, file, written)


def plain(text: str) -> str:
    """The text in the characters that were typed, before a web page or a terminal dressed them up."""
    if not text.isascii():
        text = text.translate(_LOOKALIKES)
    if "\x1b" in text or "\b" in text:
        text = re.sub(_TERMINAL_CODES, "", text)
    text = text.removesuffix("\x1a")  # how DOS ends a file
    for entity, character in _ENTITIES.items():
        text = text.replace(entity, character)
    return text


def unquoted(text: str) -> str:
    """The text in plain characters, without mail quoting."""
    text = plain(text)
    if ">" not in text:
        return text
    # An indented > may continue a C expression, unless most lines have one.
    lines = text.split("\n")
    mostly = 2 * sum(line.lstrip().startswith(">") for line in lines) > sum(bool(line.strip()) for line in lines)
    return _blanked(r"(?m)^[ \t]*+>[> \t]*" if mostly else r"(?m)^>[> \t]*", text)


def _blanked(pattern: str, text: str) -> str:
    return re.sub(pattern, lambda match: blank(match[0]), text)


def _without_diff_marks(text: str) -> str:
    """The new side of a diff. A hunk's @@ stays, as the sign that lines are missing there."""
    if "+" not in text or not (added := re.findall(r"(?m)^ *+\+", text)):
        return text
    margin = min(map(len, added)) - 1  # what mail quoting has left
    lines = [line for line in text.split("\n") if line.strip()]
    if margin and 2 * len(added) <= len(lines) and any(line[:margin].strip() for line in lines) and "@@ -" not in text:
        return text  # C expressions that continue on an indented line
    text = _blanked(rf"(?m)^ {{{margin}}}(?:-.*|\+\+\+ .*|\+|@@ -0,0 .*|@@ -1[, ].*)", text)
    return _blanked(r"(?<=@@) -\d.*", text)


def _without_line_numbers(text: str) -> str:
    """Numbering from 0 is left alone: it counts instructions, and their jumps may refer to it."""
    first = re.search(_LINE_NUMBER, text[:_NEAR_THE_TOP])
    if not first or not (start := int(first[1])):
        return text
    count = 0
    for count, match in enumerate(re.finditer(_LINE_NUMBER, text), 1):
        if int(match[1]) != start + count - 1:
            return text
    lines = [words for line in text.split("\n") if (words := line.split())]
    opcodes_in_a_row = any(len(words) == 4 and "".join(words).isdigit() for words in lines)
    if count < 2 or 2 * count <= len(lines) or opcodes_in_a_row:
        return text
    return _blanked(_LINE_NUMBER, text)


def _without_comment_bars(text: str) -> str:
    """A program copied out of a comment has the same mark before every line."""
    if not text.lstrip().startswith(("*", "//")):
        return text
    lines = [line.lstrip() for line in text.split("\n") if line.strip()]
    if all(line.startswith("*") for line in lines) or all(line.startswith("//") for line in lines):
        return _blanked(r"(?m)^[ \t]*+(?:\*/?|//[/!]?)", text)
    return text
