"""A stop as scripts show it: the same rows at any width, each opening with what it holds."""

from collections.abc import Iterator

from bpfdbg.ebpf.debugging.lines import described_place, source_line
from bpfdbg.ebpf.explaining import narration
from bpfdbg.ebpf.explaining.causes import watched_change
from bpfdbg.ebpf.explaining.provenance import BitProvenance
from bpfdbg.machine.protocols import Code
from bpfdbg.machine.stops import Halt
from bpfdbg.render.runs import numbered_stop
from bpfdbg.text.styled import Line


def stop(provenance: BitProvenance, code: Code, halt: Halt) -> Iterator[Line]:
    trace = provenance.trace
    now = trace.recording[halt.step]
    place = described_place(trace.program, now.pc, halt.level)
    line = source_line(trace.program, now.pc, halt.level)
    yield [("title", f"-- packet {trace.view.packet.number}, {place} --")]
    if halt.cause:
        yield f"stop:   {numbered_stop(halt.number, halt.cause)}"
    if change := watched_change(provenance, halt):
        yield f"change: {change}"
    if line and line.text.strip():
        yield f"source: {line.text.strip()}"
    yield [("", "insn:   "), (code.style, f"{now.pc}: {code.text(now.pc)}")]
    if halt.step == trace.last:
        yield f"end:    {narration.ending(provenance)}"
    for register, value in enumerate(now.registers):
        if value is not None:
            meaning = narration.meaning(provenance, register, halt.step)
            yield [("", f"{f'r{register}:':<8}"), ("number", f"{value:#018x}"), ("dim", meaning and f"  {meaning}")]
