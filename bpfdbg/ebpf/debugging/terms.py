"""Reads a term such as `ip->protocol`, `*deny` or `row->cells[i]`, and follows it from the name that it starts with."""

from collections.abc import Callable
from typing import TypeVar

from bpfdbg.ebpf.debugging.whereabouts import Whereabouts
from bpfdbg.ebpf.values import Value
from bpfdbg.errors import BpfdbgError, quoted
from bpfdbg.text.c.tokens import TokenStream, tokenize
from bpfdbg.text.source import SourceText

PREFIXES = ("*", "&")

_Found = TypeVar("_Found", Value, Whereabouts)


def tokens_of(term: str) -> TokenStream:
    source = SourceText(term)
    return TokenStream(source, tokenize(source), len(term))


def text_since(stream: TokenStream, start: int) -> str:
    """What has been read from that position on."""
    return "".join(token.text for token in stream.tokens[start : stream.position])


def read_term(stream: TokenStream, look_up: Callable[[str], _Found], only_types: bool = False) -> _Found:
    """`look_up` is called just after a name is read. With `only_types`, an index that is a variable counts as 0."""
    with stream.nested():
        if stream.skip("*"):
            return read_term(stream, look_up, only_types).dereference()
        if stream.skip("&"):
            return read_term(stream, look_up, only_types).reference()
        if stream.skip("("):
            value = read_term(stream, look_up, only_types)
            stream.expect(")")
        elif stream.next.text.isidentifier():
            value = look_up(stream.take().text)
        else:
            raise stream.unexpected("a variable")
        while True:
            if stream.skip(".", "->"):
                value = value.member(stream.take().text)
            elif stream.skip("["):
                value = value.index(_index(stream, look_up, only_types))
                stream.expect("]")
            else:
                return value


def _index(stream: TokenStream, look_up: Callable[[str], _Found], only_types: bool) -> int:
    if not stream.next.text[:1].isdigit():
        index = read_term(stream, look_up, only_types).number()
        return 0 if only_types else index
    text = stream.take().text
    try:
        return int(text, 0)
    except ValueError:
        raise BpfdbgError(f"an index is a number or a variable, not {quoted(text)}") from None
