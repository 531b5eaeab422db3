"""What set a watch off."""

from bpfdbg.ebpf.debugging.lines import short_place
from bpfdbg.ebpf.debugging.trace import REGISTER_NAMES
from bpfdbg.ebpf.engine.effects import MapUse
from bpfdbg.ebpf.explaining import calls, changes
from bpfdbg.ebpf.explaining.origins import number
from bpfdbg.ebpf.explaining.provenance import BitProvenance
from bpfdbg.machine.stops import ChangeWatch, Halt


def watched_change(provenance: BitProvenance, halt: Halt) -> str:
    """Which entry, global or register the step before changed, from what to what. Nothing at any other stop."""
    if not isinstance(halt.cause, ChangeWatch) or halt.step == 0:
        return ""
    trace = provenance.trace
    step = halt.step - 1
    before = trace.recording[step]
    name = halt.cause.name
    told = []
    if name in REGISTER_NAMES:
        values = (trace.recording[each].registers[REGISTER_NAMES[name]] for each in (step, halt.step))
        old, new = ("no value" if value is None else number(value) for value in values)
        told.append(f"changes {name} from {old} to {new}")
    else:
        for effect in trace.watched_effects(name, step, halt.cause.key):
            if isinstance(effect, MapUse):
                told.append(calls.map_use(provenance, step, effect))
            else:
                told.append(changes.written(trace, provenance.names, step, effect))
    return f"{short_place(trace.program, before.pc)} {changes.listed(told)}"
