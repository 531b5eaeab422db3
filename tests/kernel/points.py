"""The real attach points. Each says, for pairs of a frame and a program, whether the program ran and returned 1."""

import contextlib
import re
import socket
import struct

from kernel import wire
from kernel.programs import JEQ, RET, attach, bytecode, extension, op

_SO_ATTACH_REUSEPORT_CBPF, _SO_MEMINFO = 51, 55
DROP = [op(RET, 0)]


def received(receiver):
    """The waiting datagram, or None."""
    try:
        return receiver.recv(4096, socket.MSG_DONTWAIT)
    except BlockingIOError:
        return None


def drops(listener):
    return struct.unpack("9I", listener.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8]


class Point(contextlib.ExitStack):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def verdicts(self, cases):
        return [self.verdict(frame, program) for frame, program in cases]

    def server(self, kind):
        """For both IP versions."""
        made = self.enter_context(self.network.open(socket.AF_INET6, kind))
        made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        made.bind(("::", wire.PORT))
        if kind == socket.SOCK_STREAM:
            made.listen()
        return made


class Sockets(Point):
    """Sockets that hand over what their filter keeps. A frame is for one of them at most."""

    def __init__(self, network, *sockets):
        super().__init__(network)
        self.sockets = [self.enter_context(each) for each in sockets]
        self._attached = None

    def delivered(self, frame, program, mark=0):
        if program != self._attached:
            self._attached = program
            for each in self.sockets:
                attach(each, program)
        self.network.send(frame, mark)
        return next((data for data in map(received, self.sockets) if data is not None), None)

    def verdict(self, frame, program):
        return self.delivered(frame, program) is not None


def packet(network, device="near"):
    return Sockets(network, network.packet_socket(device))


def packet_dgram(network, device="near"):
    return Sockets(network, network.packet_socket(device, socket.SOCK_DGRAM))


def raw_ip(network, protocols=(wire.TCP, wire.UDP, wire.EXPERIMENT), family=socket.AF_INET):
    return Sockets(network, *(network.open(family, socket.SOCK_RAW, each) for each in protocols))


def raw_ip6(network, protocols=(wire.TCP, wire.UDP, wire.EXPERIMENT)):
    return raw_ip(network, protocols, socket.AF_INET6)


def udp(network):
    point = Sockets(network)
    point.sockets.append(point.server(socket.SOCK_DGRAM))
    return point


class Listener(Point):
    """TCP hands over no segments, but counts those that its filter drops."""

    def _dropped(self, frame, program):
        with self.server(socket.SOCK_STREAM) as listener:  # a new one, which has not seen this SYN before
            attach(listener, program)
            self.network.send(frame)
            return drops(listener) > 0

    def verdict(self, frame, program):
        return self._dropped(frame, DROP) and not self._dropped(frame, program)


class Reuseport(Point):
    """Groups of UDP sockets and of TCP listeners. Each drops and counts what it is chosen for."""

    def __init__(self, network, size=2):
        super().__init__(network)
        self._groups = [[self.server(kind) for _ in range(size)] for kind in (socket.SOCK_DGRAM, socket.SOCK_STREAM)]
        for group in self._groups:
            for member in group:
                attach(member, DROP)

    def _counts(self):
        return [sum(map(drops, members)) for members in zip(*self._groups, strict=True)]

    def chosen(self, frame, program):
        for group in self._groups:
            attach(group[0], program, _SO_ATTACH_REUSEPORT_CBPF)
        before = self._counts()
        self.network.send(frame)
        return next((index for index, count in enumerate(self._counts()) if count > before[index]), None)

    def verdict(self, frame, program):
        return self.chosen(frame, program) == 1


class _Rules(Point):
    """Changing rules is slow, so all go in at once, and each looks only at the frame that has its number as a mark."""

    def verdicts(self, cases):
        self.install(
            [
                bytecode([extension("mark"), op(JEQ, mark, jt=1), op(RET, 0), *program])
                for mark, (_, program) in enumerate(cases, 1)
            ]
        )
        for mark, (frame, _) in enumerate(cases, 1):
            self.send(frame, mark)
        return [count > 0 for count in self.counters()]

    def send(self, frame, mark):
        self.network.send(frame, mark)


class Iptables(_Rules):
    _TOOLS = ("iptables", "ip6tables")

    def __init__(self, network, chain="PREROUTING"):
        super().__init__(network)
        self._chain = chain
        for name in self._TOOLS:
            rule = ("-t", "mangle", "-A", chain, "-m", "bpf", "--bytecode", bytecode(DROP))
            network.require("the bpf match", name, *rule)
        self.callback(self.install, [])

    def install(self, programs):
        rules = "".join(f'-A {self._chain} -m bpf --bytecode "{each}"\n' for each in programs)
        for name in self._TOOLS:
            self.network.run(f"{name}-restore", text=f"*mangle\n{rules}COMMIT\n")

    def counters(self):
        listings = (self.network.run(f"{name}-save", "-c", "-t", "mangle").stdout for name in self._TOOLS)
        counts = (map(int, re.findall(r"^\[(\d+):\d+\] -A", listing, re.MULTILINE)) for listing in listings)
        return [sum(pair) for pair in zip(*counts, strict=True)]


class Classifier(_Rules):
    """cls_bpf on ingress. A classifier has no counter of its own, so each mirrors its matches into the drain."""

    _ADD = "filter add dev near ingress pref 1 bpf bytecode '{}' action mirred egress mirror dev drain\n"

    def __init__(self, network):
        super().__init__(network)
        network.require("the clsact queue", "tc", "qdisc", "add", "dev", "near", "clsact")
        self.callback(network.run, "tc", "qdisc", "del", "dev", "near", "clsact")
        trial = self._ADD.format(bytecode(DROP)) + "filter del dev near ingress\n"
        network.require("cls_bpf or act_mirred", "tc", "-batch", "-", text=trial)

    def install(self, programs):
        self.network.run("tc", "-batch", "-", text="".join(map(self._ADD.format, reversed(programs))))

    def counters(self):
        """The newest filter is listed first."""
        listing = self.network.run("tc", "-s", "filter", "show", "dev", "near", "ingress").stdout
        return [int(count) for count in re.findall(r"Sent \d+ bytes (\d+) pkt", listing)]


POINTS = {
    "packet": packet,
    "packet-dgram": packet_dgram,
    "raw-ip": raw_ip,
    "raw-ip6": raw_ip6,
    "udp": udp,
    "tcp": Listener,
    "reuseport": Reuseport,
    "iptables": Iptables,
    "tc": Classifier,
}
