"""What is loaded and where the user is: `info`, the confirmations of loads, and the toolbar."""

import os
from typing import TYPE_CHECKING

from bpfdbg.capture.direction import Direction
from bpfdbg.capture.packet import Packet, describe_link
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.text.styled import counted

if TYPE_CHECKING:
    from bpfdbg.capture.live.stream import LiveCapture

_SEPARATOR = " │ "


def live_capture(debugger: Debugger) -> "LiveCapture | None":
    return debugger.capture.live if debugger.capture else None


def facts(debugger: Debugger) -> dict[str, object]:
    source = debugger.source
    capture = debugger.capture
    use = debugger.scanner.last_use
    code = debugger.code if source else None
    live = live_capture(debugger)
    return {
        "program": source and source.name,
        "form": code and code.form,
        "instructions": code and code.size,
        "capture": capture and capture.name,
        "link": capture and capture.link,
        "packet_count": capture and capture.count,
        "dialect": debugger.filter.dialect_name,
        "attach": debugger.attach.name,
        "engine": use and use.name,
        "engine_reason": use and use.reason,
        "packet": debugger.position.packet if capture else None,
        "pc": debugger.pc,
        **(live.statistics._asdict() if live else {}),
    }


def describe_program(debugger: Debugger) -> str:
    if debugger.source is None:
        return "none"
    code = debugger.code
    return f"{debugger.source.name}: {code.form}, {counted(code.size, 'instruction')}"


def describe_capture(debugger: Debugger) -> str:
    capture = debugger.capture
    if capture is None:
        return "none"
    if capture.live:
        return _describe_live(capture.live)
    details = [] if debugger.system_calls else [describe_link(capture.link)]
    if capture.path:
        details = [capture.format, capture.compression, *details, f"snap length {capture.snaplen}"]
    if capture.count is not None:
        details.append(counted(capture.count, "system call" if debugger.system_calls else "packet"))
    return f"{capture.name}: {', '.join(filter(None, details))}"


def _describe_live(capture: "LiveCapture") -> str:
    request = capture.request
    details = ["live", describe_link(capture.link), f"snap length {capture.snaplen}"]
    if request.promiscuous:
        details.append("promiscuous")
    if capture.stream.has_ended:
        details.append("ended")
    else:
        details.append(f"the next {counted(request.packets, 'packet')}" if request.packets else "without end")
    return f"{capture.name}: {', '.join(details)}"


def _statistics(capture: "LiveCapture") -> str:
    received, dropped, captured = capture.statistics
    spool = f"{capture.stream.spool.size / (1 << 20):,.1f} of {capture.stream.limit >> 20:,} MiB"
    return f"{received:,} received, {dropped:,} dropped, {captured:,} captured in {spool}"


def running_counts(debugger: Debugger, capture: "LiveCapture") -> str:
    """One line, for as long as a command is busy with live packets or waits for them."""
    _, dropped, captured = capture.statistics
    parts = [f"{capture.name}: {captured:,} captured, {dropped:,} dropped", "Ctrl-C stops"]
    if count := debugger.position.pending:
        parts.insert(0, f"passes:{count.tally.passes} fails:{count.tally.fails}")
    return "; ".join(parts)


def describe_packet(packet: Packet) -> str:
    from bpfdbg.capture.dissect import summary

    return f"packet {packet.number}: {summary(packet.data, packet.link)}"


def info(debugger: Debugger) -> dict[str, str]:
    """Its rows, by their names."""

    def chosen(name: str, setting: str) -> str:
        return f"{name} (auto)" if setting == "auto" else name

    attach = debugger.attach
    use = debugger.scanner.last_use
    rows = {
        "program": describe_program(debugger),
        "capture": describe_capture(debugger),
        "dialect": chosen(debugger.filter.dialect_name, debugger.settings.dialect),
        "attach": f"{chosen(attach.name, debugger.settings.attach)}; byte 0 is the {attach.byte_zero}",
        "result": attach.meaning.sentence,
        "engine": f"{use.name} ran last: {use.reason}" if use else f"{debugger.scanner.engine}; none has run yet",
    }
    if live := live_capture(debugger):
        rows["packets"] = _statistics(live)
    if debugger.settings.direction is not Direction.BOTH:
        rows["direction"] = debugger.settings.direction
    if debugger.capture:
        rows["position"] = position(debugger)
    if debugger.stops:
        rows["stops"] = ", ".join(map(str, debugger.stops))
    return rows


def position(debugger: Debugger) -> str:
    packet = f"packet {debugger.position.packet}"
    if debugger.capture and debugger.capture.count:
        packet += f" of {debugger.capture.count}"
    elif (live := live_capture(debugger)) and live.statistics.captured:
        packet += f" of {live.statistics.captured} so far"
    if debugger.pc is None:
        return f"before {packet}"
    frame = f", frame {debugger.position.frame}" if debugger.position.frame else ""
    return f"{packet}, {debugger.code.name_of(debugger.pc)}{frame}"


def toolbar(debugger: Debugger, columns: int) -> str:
    """The names give way to the rest on a narrow screen."""
    source = debugger.source
    capture = debugger.capture
    rules = dict.fromkeys([debugger.filter.dialect_name, debugger.attach.name])
    rest = [*rules, position(debugger) if capture else "type help"]
    room = max((columns - len(_SEPARATOR.join(rest)) - 8) // 2, 6)
    names = [
        _short(source.name, room) if source else "no program",
        _short(capture.name, room) if capture else "no capture",
    ]
    return " " + _SEPARATOR.join(names + rest)


def _short(name: str, room: int) -> str:
    if len(name) > room and not name.startswith(("'", '"')):
        name = os.path.basename(name)
    return name if len(name) <= room else name[: room - 1] + "…"
