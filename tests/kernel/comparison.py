"""Setting bpfdbg's value for a probe against a real attach point's."""

from bpfdbg.capture.packet import Packet
from bpfdbg.capture.views import Unseen
from kernel.programs import RET_A, equals, op, trace

INCOMING, OUTGOING, FOR_ANOTHER_HOST = 0, 2, 1 | 4 << 2
"""As pcapng flags; a plain pcap file has none, and is taken to be incoming."""


def captured(frame, flags=INCOMING):
    return Packet(1, frame, len(frame), flags=flags)


def predicted(probe, packet, name):
    """None if the packet is skipped or a load fails."""
    run = trace([*probe, op(RET_A)], packet, name)
    return None if isinstance(run, Unseen) or run.fault else run.result


def disagreements(point, name, frames, probes, packets=None):
    """The frames and probes, by their labels, for which the kernel does not give bpfdbg's value.

    The kernel compares, so all 32 bits count. `packets` has the frames as captured, where that is not Ethernet.
    """
    packets = packets or {label: captured(frame) for label, frame in frames.items()}
    claims = [(label, probe, predicted(probes[probe], packets[label], name)) for label in frames for probe in probes]
    assert any(value is not None for _, _, value in claims)
    verdicts = point.verdicts([(frames[label], equals(probes[probe], value)) for label, probe, value in claims])
    return [
        f"{label}: {probe} is not {value}"
        for (label, probe, value), verdict in zip(claims, verdicts, strict=True)
        if verdict != (value is not None)
    ]
