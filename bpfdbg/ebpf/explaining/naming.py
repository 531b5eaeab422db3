"""What the places in a run's memory are called, and how their contents are shown."""

from functools import cached_property

from bpfdbg.capture.dissect import Dissection, dissect
from bpfdbg.ebpf.debugging.attaching import type_at
from bpfdbg.ebpf.debugging.trace import EbpfTrace
from bpfdbg.ebpf.engine.effects import Area, Pointee
from bpfdbg.ebpf.explaining import cells
from bpfdbg.ebpf.explaining.cells import LONGEST_VALUE, NamedBytes
from bpfdbg.ebpf.maps.base import Map
from bpfdbg.ebpf.maps.world import World
from bpfdbg.ebpf.values import decoded

_LONGEST_KEY_IN_NAME = 18


class PlaceNames:
    def __init__(self, trace: EbpfTrace) -> None:
        self._trace = trace
        self._program = trace.program
        self._layouts: dict[int, Dissection] = {}

    @cached_property
    def _world(self) -> World:
        return self._trace.world_at(0)

    def table(self, name: str) -> Map:
        """As it was before the packet."""
        return self._world.map(name)

    def key(self, map_name: str, key: bytes) -> str:
        return decoded(key, self.table(map_name).spec.key_type).text(LONGEST_VALUE)

    def value(self, map_name: str, value: bytes) -> str:
        table = self.table(map_name)
        target = self._world.named_by(table, value)
        return target.name if target else decoded(value, table.spec.value_type).text(LONGEST_VALUE)

    def layout(self, step: int) -> Dissection:
        """The packet's fields at that step.

        A packet that has been resized is garbage until its new headers are written, so it gets the names that it ends
        with.
        """
        trace = self._trace
        length = trace.recording.packet_length(step)
        if length not in self._layouts:
            data = trace.recording.packet(step)
            if len(data) == len(trace.view.data):
                data = trace.view.data
            elif not trace.error and trace.recording.outcome.length == length:
                data = trace.recording.outcome.output
            self._layouts[length] = dissect(trace.view.head + data, trace.view.link)
        return self._layouts[length]

    def packet_bytes(self, step: int, offset: int, size: int) -> str:
        """Nothing if they have no name."""
        name = self.layout(step).reading(len(self._trace.view.head) + offset, size).name
        return "" if name.startswith("[") else name

    def field_at(self, step: int, offset: int) -> str:
        """The field that starts at that byte or holds it; nothing if there is none."""
        offset += len(self._trace.view.head)
        layout = self.layout(step)
        for field in layout.fields:
            if field.offset <= offset < field.end:
                if field.bits and any(layer.offset == offset for layer in layout.layers):
                    return f"{field.name.rpartition('.')[0]} header"
                return field.name if field.offset == offset else f"{field.name}+{offset - field.offset}"
        return ""

    def field_before(self, step: int, offset: int) -> str:
        """The field that ends just there; nothing if none does."""
        end = len(self._trace.view.head) + offset
        return next((field.name for field in reversed(self.layout(step).fields) if field.end == end), "")

    def cell(self, place: Pointee, size: int, in_full: bool = False) -> NamedBytes:
        """A size of 0 asks for whatever starts there. A long key is left out unless the name is wanted `in_full`."""
        if place.area is Area.CONTEXT:
            return cells.in_context(type_at(self._trace.attach), place.offset, size)
        if place.area is not Area.VALUE:
            return NamedBytes(self.address(place))
        spec = self.table(place.map).spec
        if spec.contents is not None:
            return cells.in_globals(self._program, spec, place.offset, size)
        key = "..." if place.key is None else self.key(place.map, place.key)
        if len(key) > _LONGEST_KEY_IN_NAME and not in_full:
            key = "..."
        return cells.in_value(spec, key, place.offset, size)

    def address(self, place: Pointee) -> str:
        offset = f"{place.offset:+}" if place.offset else ""
        match place.area:
            case Area.PACKET:
                return f"packet{place.offset:+}"
            case Area.PACKET_END:
                return "packet end"
            case Area.STALE_PACKET:
                return f"packet{place.offset:+} before it moved"
            case Area.STACK:
                return f"stack{offset}"
            case Area.MAP:
                return f"map {place.map}{offset}"
            case Area.FUNCTION:
                return f"function {self._program.function_at(place.offset).name}"
            case Area.VALUE if self.table(place.map).spec.contents is not None:
                return f"{place.map}{place.offset:+}"
        return f"{place.map} {place.area.value}{offset}".lstrip()

    def address_at(self, step: int, place: Pointee) -> str:
        """It also says whose stack it is, unless that is the running function's."""
        callers = self._trace.recording[min(step, self._trace.last)].callers
        if place.area is not Area.STACK or place.frame == len(callers):
            return self.address(place)
        if place.frame > len(callers):
            return f"{self.address(place)} of a function that has returned"
        return f"{self.address(place)} of {self._program.function_at(callers[place.frame].pc).name}"

    def pointer(self, step: int, value: int) -> str:
        """Where it points, and what is there: "packet+23, ip.proto". Nothing for a plain number."""
        recording = self._trace.recording
        place = recording.pointee(step, value)
        if place is None:
            return ""
        address = self.address_at(step, place)
        there = ""
        if place.area is Area.PACKET:
            beyond = place.offset - recording.packet_length(step)
            there = f"{beyond} past its end" if beyond > 0 else self.field_at(step, place.offset)
        elif place.area is Area.VALUE and self.table(place.map).spec.contents is not None:
            there = self.cell(place, 0).name
        elif place.area is Area.VALUE and place.offset:
            there = self.cell(place, 0).name.partition("].")[2]
        return f"{address}, {there}" if there and there != address else address
