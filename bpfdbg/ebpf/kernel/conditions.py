"""What a test run can judge: it must give the program all that bpfdbg gave it.

A test run gets a frame on the loopback device, with a few members of the context as they are asked for. It lifts no
VLAN tag, and it strips 14 bytes for a socket filter, whose bytes therefore get a header made up to suit them. bpfdbg
runs each packet first, on a host that notes whatever it is asked.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from bpfdbg.capture import links
from bpfdbg.capture.links import ETHERNET_SIZE
from bpfdbg.capture.packet import ETHERNET
from bpfdbg.capture.views import View
from bpfdbg.ebpf.engine.buffer import PacketBuffer
from bpfdbg.ebpf.engine.fields import SK_BUFF
from bpfdbg.ebpf.engine.host import Host
from bpfdbg.ebpf.engine.interpreter import Interpreter
from bpfdbg.ebpf.engine.outcome import Outcome
from bpfdbg.ebpf.engine.run import Run
from bpfdbg.ebpf.engine.translator import PcCounts
from bpfdbg.ebpf.kernel import hazards
from bpfdbg.ebpf.kernel.child import chosen_cpu
from bpfdbg.ebpf.kernel.installation import LOOPBACK
from bpfdbg.ebpf.maps.world import World
from bpfdbg.ebpf.program import SOCKET, TC, XDP
from bpfdbg.errors import BpfdbgError

_GIVEN = {member.name: member for member in SK_BUFF.members if member.name in ("mark", "priority", "ingress_ifindex")}
"""The members that a test run sets as it is told."""
_TAG_SETTINGS = ("vlan_avail", "vlan_tci", "vlan_tpid")
_LOOPBACK_MTU = 65536
_DESTINATIONS = {
    links.HOST: bytes(6),  # the loopback device's own
    links.BROADCAST: b"\xff" * 6,
    links.MULTICAST: b"\x01" + bytes(5),
    links.OTHER_HOST: b"\x02" + bytes(5),
}
_LEAST_ETHERTYPE = 0x600
_RAW_802_3, _LLC = 1, 4
"""The protocols that Linux gives to a frame with a length in place of an EtherType."""


class Rehearsal(NamedTuple):
    """bpfdbg's run of a packet, and how to ask the kernel for the same."""

    outcome: Outcome
    world: World
    """Afterwards."""
    frame: bytes
    context: bytes
    metadata_size: int
    """XDP's metadata comes back in front of the packet."""


class _NotingHost(Host):
    def __init__(self, host: Host) -> None:
        super().__init__(extensions=host.extensions, helpers=host.helpers, seed=host.seed)
        self.values: dict[str, int] = {}
        """The extensions that the run read."""
        self.assumptions: list[str] = []

    def say(self, assumption: str) -> None:
        self.assumptions.append(assumption)

    def assume_reader(self, map_name: str) -> None:
        """The kernel's buffers get one."""

    def extension(self, name: str, told: int | None = None, guess: int = 0) -> int:
        value = self.extensions.get(name, guess if told is None else told)
        self.values.setdefault(name, value)
        return value

    def answer(self, helper: str, guess: int, meaning: str = "") -> int:
        self.say(f"the program calls {helper}, whose answer depends on the host")
        return self.helpers.get(helper, guess)


class Stage:
    """Rehearses packets. `unlike` says, by descriptor, why a map in the kernel is not like bpfdbg's."""

    def __init__(self, world: World, type: str, host: Host, unlike: Mapping[int, str]) -> None:
        program = world.program
        self._type = type
        self._host = _NotingHost(host)
        self._tally = PcCounts.of(program)
        self._interpreter = Interpreter(program, type, self._host, self._tally)
        self._cpu = chosen_cpu()
        self._barred = dict(hazards.barred(world, host, unlike))
        self._tag_changes = hazards.calls(program, "skb_vlan_push", "skb_vlan_pop")
        self._type_changes = hazards.calls(program, "skb_change_type")
        self._header_users = hazards.header_users(program)
        self._watched = [*self._barred, *self._tag_changes, *self._type_changes, *self._header_users]

    def rehearse(self, view: View, world: World) -> Rehearsal | str:
        """Or why a test run cannot judge the packet. The world that is given stays as it was."""
        if len(view.data) != view.length:
            return "the captured length is not the wire length"
        if self._type != SOCKET and view.length < ETHERNET_SIZE:
            return f"a test run needs at least {ETHERNET_SIZE} bytes"
        if self._type == TC and view.link != ETHERNET:
            return "a test run at tc needs an Ethernet header"
        self._forget()
        world = world.fork()
        try:
            run = self._interpreter.complete(view, world)
        except BpfdbgError as error:
            return error.message
        if run.fault:
            return f"the program faults at instruction {run.fault.pc}"
        outcome = self._interpreter.outcome_of(run)
        frame = self._made_up_header() + view.data if self._type == SOCKET else view.data
        obstacle = next(self._obstacles(run, frame), "")
        return obstacle or Rehearsal(outcome, world, frame, self._context(), run.packet.meta)

    def _forget(self) -> None:
        self._host.values.clear()
        self._host.assumptions.clear()
        for pc in self._watched:
            self._tally.reached[pc] = 0

    def _reached(self, pcs: list[int]) -> bool:
        return any(self._tally.reached[pc] for pc in pcs)

    def _obstacles(self, run: Run, frame: bytes) -> Iterator[str]:
        view = run.packet.view
        values = self._host.values
        for pc, reason in self._barred.items():
            if self._tally.reached[pc]:
                yield reason
        yield from self._host.assumptions
        tag_names = [name for name in _TAG_SETTINGS if name in values]
        if view.tag and (tag_names or self._reached(self._tag_changes)):
            yield "the program uses the lifted VLAN tag, and a test run lifts none"
        for name in tag_names:
            if name in self._host.extensions:
                yield f"a test run cannot be given {name}"
        if self._reached(self._header_users) and not self._has_usual_headers(view):
            yield "the program counts from a header that a test run has in another place"
        if self._reached(self._type_changes) and self._packet_type(view) > links.OTHER_HOST:
            yield "the program changes the type of an outgoing packet, and a test run has none"
        for name, value in values.items():
            if name not in _TAG_SETTINGS and value != (theirs := self._in_a_test_run(name, frame)):
                remedy = "" if name == "proto" else f"; `set ext {name} {theirs}` matches that"
                yield f"the program reads {name}, which is {value} here and {theirs} in a test run{remedy}"

    def _packet_type(self, view: View) -> int:
        told = view.header.packet_type if view.header else None
        return self._host.extensions.get("type", told or 0)

    def _has_usual_headers(self, view: View) -> bool:
        """A socket filter's link header is the made-up one, so none will do."""
        return self._type != SOCKET and PacketBuffer(view).network == ETHERNET_SIZE

    def _in_a_test_run(self, name: str, frame: bytes) -> int:
        if name in _GIVEN and self._type != XDP:
            return self._host.values[name]
        if name == "type":
            return _packet_type_of(frame)
        if name == "proto":
            return _protocol_of(frame)
        return {"ifidx": LOOPBACK, "mtu": _LOOPBACK_MTU, "cpu": self._cpu}.get(name, 0)

    def _made_up_header(self) -> bytes:
        """One from which a test run works out the type and the protocol that the program read."""
        values = self._host.values
        destination = _DESTINATIONS.get(values.get("type", links.HOST), bytes(6))
        protocol = values.get("proto", 0xFFFF) & 0xFFFF
        return destination + bytes(6) + protocol.to_bytes(2)

    def _context(self) -> bytes:
        """It is given even if the program reads none of it, since a test run otherwise leaves wire_len at 0."""
        if self._type == XDP:
            return b""
        context = bytearray(_GIVEN["ingress_ifindex"].offset + 4)
        for name, member in _GIVEN.items():
            context[member.offset : member.offset + 4] = self._host.values.get(name, 0).to_bytes(4, "little")
        return bytes(context)


def _ethertype(frame: bytes) -> int:
    return int.from_bytes(frame[12:ETHERNET_SIZE])


def _protocol_of(frame: bytes) -> int:
    if _ethertype(frame) >= _LEAST_ETHERTYPE:
        return _ethertype(frame)
    return _RAW_802_3 if frame.startswith(b"\xff\xff", ETHERNET_SIZE) else _LLC


def _packet_type_of(frame: bytes) -> int:
    for packet_type in (links.HOST, links.BROADCAST):
        if frame.startswith(_DESTINATIONS[packet_type]):
            return packet_type
    return links.MULTICAST if frame[0] & 1 else links.OTHER_HOST
