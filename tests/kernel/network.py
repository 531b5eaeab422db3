"""A network namespace of the tests' own, with nothing in it that leads out.

Frames are injected at `far` and arrive at `near`, which has the server's addresses. Replies leave through `drain`, a
second veth pair, so they never disturb what is observed. Only one thread is inside; the namespace goes with that
thread and the last socket.
"""

import contextlib
import ctypes
import os
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from kernel import wire

CLONE_NEWNET = 0x40000000
ETH_P_ALL = 3
PATIENCE = 30
"""Seconds after which a wait for the kernel or a tool is a failure."""
_MARKER_TYPE = 0x88B6

_SETUP = f"""
link set lo up
link add near address {wire.SERVER_MAC.hex(":")} type veth peer name far address {wire.CLIENT_MAC.hex(":")}
link add drain type veth peer name drain-end
link set near arp off addrgenmode none
link set far arp off addrgenmode none
link set drain arp off addrgenmode none
link set drain-end arp off addrgenmode none
link set near up
link set far up
link set drain up
link set drain-end up
address add {wire.SERVER[4]}/32 dev near
address add {wire.SERVER[6]}/128 dev near nodad
route add {wire.CLIENT[4]}/32 dev drain
route add {wire.CLIENT[6]}/128 dev drain
"""


def tool(name):
    path = shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"]))
    return path or pytest.skip(f"{name} is not installed")


@contextlib.contextmanager
def private_network():
    if sys.platform != "linux":
        pytest.skip("needs Linux")
    with contextlib.ExitStack() as cleanup:
        thread = cleanup.enter_context(ThreadPoolExecutor(1))
        if error := thread.submit(_unshare).result():
            pytest.skip(f"cannot make a network namespace: {os.strerror(error)}")
        # Each CPU has its own receive queue, and only frames on one queue stay in order.
        cpus = os.sched_getaffinity(0)
        cleanup.callback(os.sched_setaffinity, 0, cpus)
        os.sched_setaffinity(0, {max(cpus)})
        yield Network(thread, cleanup)


def _unshare():
    return ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET) and ctypes.get_errno()


def _accept_any_source():
    """The route back to the client is not through `near`, which a setting inherited from the host may object to."""
    for device in ("all", "near"):
        with open(f"/proc/sys/net/ipv4/conf/{device}/rp_filter", "w") as setting:
            setting.write("0")


class Network:
    def __init__(self, thread, cleanup):
        self._thread = thread
        self.require("veth pairs with IPv4 and IPv6", "ip", "-batch", "-", text=_SETUP)
        self.inside(_accept_any_source)
        self._injector = cleanup.enter_context(self.packet_socket("far", protocol=0))
        self._marker = cleanup.enter_context(self.packet_socket("lo", protocol=_MARKER_TYPE))
        self._marker.settimeout(PATIENCE)

    def inside(self, function, *arguments, **options):
        return self._thread.submit(function, *arguments, **options).result()

    def run(self, name, *arguments, text="", check=True):
        command = [tool(name), *arguments]
        done = self.inside(subprocess.run, command, input=text, text=True, capture_output=True, timeout=PATIENCE)
        assert not (check and done.returncode), done.stderr
        return done

    def require(self, feature, *command, text=""):
        if (done := self.run(*command, text=text, check=False)).returncode:
            pytest.skip(f"this system lacks {feature}: {done.stderr.strip()}")

    def open(self, family, kind, protocol=0):
        return self.inside(socket.socket, family, kind, protocol)

    def packet_socket(self, device, kind=socket.SOCK_RAW, protocol=ETH_P_ALL):
        made = self.open(socket.AF_PACKET, kind)
        made.bind((device, protocol))
        return made

    def send(self, frame, mark=0):
        """Returns once the kernel is done with the frame: a marker that was queued behind it has arrived."""
        self._injector.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark.to_bytes(4, sys.byteorder))
        self._injector.send(frame)
        self.settle()

    def settle(self):
        self._marker.send(bytes(12) + _MARKER_TYPE.to_bytes(2) + b"marker")
        self._marker.recv(64)
