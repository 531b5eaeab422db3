"""What a program did to a packet besides giving it a result."""

import struct
from collections.abc import Mapping
from typing import NamedTuple

from bpfdbg.capture.links import Tag
from bpfdbg.capture.packet import ETHERNET, Packet
from bpfdbg.capture.views import TYPE_OFFSET, View
from bpfdbg.ebpf.debugging.lines import fault_text
from bpfdbg.ebpf.engine.outcome import Event, Outcome, Redirect
from bpfdbg.ebpf.program import Program
from bpfdbg.text.styled import counted

_LONGEST_DATA = 64


class EbpfAftermath(NamedTuple):
    program: Program
    view: View
    outcome: Outcome

    @property
    def fault_text(self) -> str | None:
        fault = self.outcome.fault
        return fault_text(self.program, fault.pc, fault.message) if fault else None

    @property
    def is_changed(self) -> bool:
        view = self.view
        outcome = self.outcome
        return (outcome.output, outcome.length, outcome.tag) != (view.data, view.length, view.tag)

    def packet(self) -> Packet:
        """As it would go on the wire."""
        view = self.view
        if not self.is_changed:
            return view.packet
        data = self._frame(self.outcome.tag)
        uncaptured = self.outcome.length - len(self.outcome.output)
        if view.link == view.packet.link:
            return view.packet._replace(data=data, wire_length=len(data) + uncaptured)
        return Packet(view.packet.number, data, len(data) + uncaptured, view.link, view.packet.time)

    def _frame(self, tag: Tag | None) -> bytes:
        frame = self.view.head + self.outcome.output
        if tag is None or self.view.link != ETHERNET:
            return frame
        return frame[:TYPE_OFFSET] + struct.pack(">HH", *tag) + frame[TYPE_OFFSET:]

    def fields(self) -> Mapping[str, object]:
        """A tag that the program pushed is not in the bytes yet, as in the kernel. One that was lifted goes back."""
        pushed = self.outcome.tag if self.outcome.tag != self.view.tag else None
        output = self._frame(None) if pushed else self.packet().data
        fields: dict[str, object] = {"output": output.hex(), "fault": self.fault_text}
        if pushed:
            fields["vlan"] = pushed._asdict()
        if self.outcome.redirects:
            fields["redirects"] = [
                {"helper": each.helper, "target": each.target, "map": each.map or None, "flags": each.flags}
                for each in self.outcome.redirects
            ]
        return fields

    def remark(self) -> str:
        if fault := self.fault_text:
            return fault
        remarks = [described_redirect(redirect) for redirect in self.outcome.redirects]
        if self.outcome.length != self.view.length:
            remarks.insert(0, f"now {counted(self.outcome.length, 'byte')}")
        elif self.is_changed:
            remarks.insert(0, "changed")
        return ", ".join(remarks)


def described_redirect(redirect: Redirect) -> str:
    if redirect.map:
        target = f"all of {redirect.map}" if redirect.target is None else f"{redirect.map}[{redirect.target}]"
    else:
        target = f"interface {redirect.target}"
    return f"{redirect.helper} to {target}"


def event_text(event: Event) -> str:
    if event.text is not None:
        return event.text.removesuffix("\n")
    more = "..." if len(event.data) > _LONGEST_DATA else ""
    return f"{counted(len(event.data), 'byte')}: {event.data[:_LONGEST_DATA].hex(' ', -4)}{more}"
