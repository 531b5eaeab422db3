"""What the log says a register holds, in the notations of Linux 4.4 to 6.x.

A number is `imm5`, `inv5`, `invP5` or `5`, and `inv(id=0,umax_value=255)` or `scalar(smax=umax=255)` if it is unknown.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.ebpf.integers import to_signed

# Kinds of value, as the log spells them.
SCALAR = "scalar"
PACKET = "pkt"
PACKET_END = "pkt_end"
STACK = "fp"
CONTEXT = "ctx"
MAP_VALUE = "map_value"

STATE = re.compile(r"\b(?:R([0-9]{1,2})|fp(-[0-9]{1,3}))(?:_[rwD]{1,3})?=((?:[^\s;]|; (?=0x))++)")

_NUMBER = r"-?(?:0x[0-9a-f]{1,16}|[0-9]{1,20})"
_CONSTANT = re.compile(rf"(?:inv|imm)?P?({_NUMBER})(?:,.*)?")
_STACK_POINTER = re.compile(r"fp(?:\[[0-9]\])?(-?[0-9]{1,9})")
_KIND = re.compile(r"P?([a-z_]*+)")
_FACT = re.compile(r"\b((?:\w++=){1,9})([-\w.]*+)")
_KNOWN_BITS = re.compile(r"var_off=\((0x[0-9a-f]{1,16}); (0x[0-9a-f]{1,16})\)")
_SPELLINGS = {"inv": SCALAR, "imm": SCALAR, "pkt_meta": PACKET, "map_value_adj": MAP_VALUE}


class Register(NamedTuple):
    kind: str
    id: int = 0
    offset: int = 0
    proven: int = 0
    """For a pointer into the packet, the bytes that tests have shown to be there, counted from its id's origin."""
    least: int | None = None
    most: int | None = None
    """The bounds of a number, or of a pointer's variable part. None where the log gives none."""
    map: str = ""


def kind_named(name: str) -> str:
    return _SPELLINGS.get(name, name)


def read_state(row: str) -> Iterator[tuple[int, Register]]:
    """Each register by its number, and each stack slot by its offset, which is negative."""
    counts_zero_bits = bool(re.search(r"R10=fp(?: |$)", row))  # before Linux 4.14, inv56 is any number of 8 bits
    for found in STATE.finditer(row):
        text = "inv" if counts_zero_bits and found[3].startswith("inv") else found[3]
        yield int(found[1] or found[2]), _register(text)


def _signed(text: str) -> int:
    return to_signed(int(text, 16 if "x" in text else 10))


def _register(text: str) -> Register:
    if constant := _CONSTANT.fullmatch(text):
        value = _signed(constant[1])
        return Register(SCALAR, least=value, most=value)
    if pointer := _STACK_POINTER.match(text):
        return Register(STACK, offset=int(pointer[1]))
    words: dict[str, str] = {}
    for names, word in _FACT.findall(text):  # as in smax=umax=255, or umax_value=255
        words |= dict.fromkeys(names.replace("_value", "").split("="), word)
    facts = {name: _signed(word) for name, word in words.items() if re.fullmatch(_NUMBER, word)}
    least, most = _bounds(facts, text)
    kind = _KIND.match(text)
    return Register(
        kind_named(kind[1] if kind else ""),
        id=facts.get("id", 0),
        offset=facts.get("off", 0),
        proven=facts.get("r", 0),
        least=least,
        most=most,
        map=words.get("map", ""),
    )


def _bounds(facts: dict[str, int], text: str) -> tuple[int | None, int | None]:
    """Signed. The log leaves out a bound that says nothing, or that equals its unsigned twin."""
    ceilings = [facts[name] for name in ("umax", "max") if facts.get(name, -1) >= 0]
    if bits := _KNOWN_BITS.search(text):
        possible = int(bits[1], 16) | int(bits[2], 16)
        if to_signed(possible) >= 0:
            ceilings.append(possible)
    if ceilings:
        return max(facts.get("umin", 0), facts.get("min", 0), 0), min(ceilings)
    return facts.get("smin"), facts.get("smax")
