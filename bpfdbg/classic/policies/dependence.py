"""Which arguments a call's result depends on, and whether its log told them."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from bpfdbg.capture.logged_calls import log_entry
from bpfdbg.capture.packet import Packet
from bpfdbg.capture.reader import Capture
from bpfdbg.capture.system_calls import fields_in, identity_of
from bpfdbg.classic.isa.program import Program
from bpfdbg.classic.policies.paths import Computed
from bpfdbg.classic.policies.sets import Sets, TooIntricateError, bits_of
from bpfdbg.classic.policies.table import Policy
from bpfdbg.errors import abridged
from bpfdbg.seccomp import Architecture
from bpfdbg.seccomp.data import WHOLE, field_name
from bpfdbg.text.styled import counted

_MOST_NAMED = 6

Masks = Mapping[int, int]
"""Some bits of some fields."""


class _Told(NamedTuple):
    field: int
    mask: int
    value: int


def names_of(masks: Masks) -> list[str]:
    return [field_name(field, mask) for field, mask in masks.items()]


class Dependence:
    """Remembers its answers, since a log makes the same few calls over and over."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._sets = Sets()
        self._policies: dict[Architecture, Policy] = {}
        self._masks: dict[tuple[Architecture, int], Masks] = {}
        self._untold: dict[object, Masks] = {}

    def policy(self, architecture: Architecture) -> Policy:
        if architecture not in self._policies:
            self._policies[architecture] = Policy(self._program, architecture, self._sets)
        return self._policies[architecture]

    def of(self, call: Packet) -> Masks:
        """What tells this call's results apart, whatever its own arguments are."""
        identity = identity_of(call)
        if identity not in self._masks:
            architecture, number = identity
            self._masks[identity] = self.policy(architecture).masks(number)
        return self._masks[identity]

    def untold(self, call: Packet) -> Masks:
        """What the log left out and could change the result, given what it told."""
        needed = self.of(call)
        entry = log_entry(call) if needed else None
        if entry is None:
            return {}
        values = fields_in(call)
        told = tuple(
            _Told(field, mask & ~entry.untold.get(field, 0), values[field] & mask) for field, mask in needed.items()
        )
        key = (identity_of(call), told)
        if key not in self._untold:
            left = self._still_mattering(call, told)
            self._untold[key] = {field: mask for field, mask in entry.untold.items() if mask & left.get(field, 0)}
        return self._untold[key]

    def _still_mattering(self, call: Packet, told: tuple[_Told, ...]) -> Masks:
        architecture, number = identity_of(call)
        results = self.policy(architecture).results(number)
        if any(isinstance(result, Computed) for result in results):
            return self.of(call)
        bits: dict[int, bool] = {}
        for field, mask, value in told:
            bits |= bits_of(field, mask, value)
        try:
            return self._sets.masks(*(self._sets.given(where, bits) for where in results.values()))
        except TooIntricateError:
            return dict.fromkeys(self.of(call), WHOLE)


def doubts(program: Program, capture: Capture) -> Iterator[str]:
    """A warning, if some results rest on values that the log did not tell."""
    dependence = Dependence(program)
    subjects: dict[str, None] = {}
    count = 0
    number = 1
    while (call := capture.packet(number)) and log_entry(call):
        if untold := dependence.untold(call):
            architecture, nr = identity_of(call)
            subjects[f"{' and '.join(names_of(untold))} of {architecture.call_name(nr) or nr}"] = None
            count += 1
        number += 1
    listed = abridged(list(subjects), _MOST_NAMED)
    if count and capture.count == 1:
        yield f"the verdict may be wrong: it depends on {listed}, an argument that the log does not tell"
    elif count:
        yield (
            f"the verdict on {counted(count, 'call')} may be wrong: it depends on arguments that the log does not "
            f"tell ({listed}); `packets` marks them with ?"
        )
