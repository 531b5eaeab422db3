"""What a call of a helper did, in words."""

import re

from bpfdbg.ebpf.debugging.aftermath import described_redirect, event_text
from bpfdbg.ebpf.engine.effects import Access, Area, MapUse, Resize
from bpfdbg.ebpf.engine.outcome import PRINTK, Event, Redirect
from bpfdbg.ebpf.explaining import changes
from bpfdbg.ebpf.explaining.provenance import BitProvenance, status
from bpfdbg.text.styled import counted


def deeds(provenance: BitProvenance, step: int) -> list[str]:
    """What it did with maps, events, redirects and the packet's size."""
    told = []
    for effect in provenance.trace.recording[step].effects:
        if isinstance(effect, MapUse) and not (effect.action == "redirect" and effect.succeeded):
            told.append(map_use(provenance, step, effect))
        elif isinstance(effect, Event):
            text = event_text(effect)
            told.append(f'prints "{text}"' if effect.source == PRINTK else f"sends {effect.source} an event of {text}")
        elif isinstance(effect, Redirect):
            deed = "asks for a redirect" if effect.clone is None else "sends a copy"
            told.append(deed + described_redirect(effect).removeprefix(effect.helper))
        elif isinstance(effect, Resize):
            told.append(changes.resized(effect))
    return told


def map_use(provenance: BitProvenance, step: int, use: MapUse) -> str:
    names = provenance.names
    recording = provenance.trace.recording
    key = "" if use.key is None else names.key(use.map, use.key)
    value = "" if use.value is None else names.value(use.map, use.value)
    match use.action, use.succeeded:
        case "lookup", True:
            found = _stored(provenance, step, use)
            return f"looks up {_sought(provenance, step, use, key)} in {use.map}: finds {found}"
        case "lookup" | "redirect", False:
            return f"looks up {_sought(provenance, step, use, key)} in {use.map}: no entry"
        case "tail call", True if step < provenance.trace.last:
            target = provenance.trace.program.function_at(recording[step + 1].pc)
            return f"tail-calls {use.map}[{key}], which is {target.name}"
        case "tail call", False:
            reason = "the limit of tail calls is reached" if _stored(provenance, step, use) else "there is no program"
            return f"tries a tail call to {use.map}[{key}], but {reason}"
        case "update", True:
            old = _stored(provenance, step, use, exactly=True)
            return f"changes {use.map}[{key}] from {old} to {value}" if old else f"adds {key} -> {value} to {use.map}"
        case "delete" | "evict", True:
            return f"{use.action}s {key} from {use.map}" + (f", which held {value}" if value else "")
        case "push", True:
            return f"pushes {value} onto {use.map}"
        case "pop" | "peek", True:
            return f"{'pops' if use.action == 'pop' else 'peeks at'} {value} from {use.map}"
        case "pop" | "peek", False:
            return f"finds {use.map} empty"
        case "visit", _:
            return f"visits {use.map}[{key}]"
    call = recording[step].call
    error = f": {status(call.result)}" if call and call.result else ""
    return f"fails to {use.action} {key or value} in {use.map}{error}"


def _sought(provenance: BitProvenance, step: int, use: MapUse, key: str) -> str:
    """A key that is one field of the packet is told as that field, since its type is often a mere number."""
    term = provenance.term(provenance.key(step))
    if not term.is_field or use.key is None:
        return key
    value = int.from_bytes(use.key, "little")
    if value & ~term.mask:
        return key
    described = term.describe(value)
    is_address = term.name != term.as_held and not described.partition(" ")[0].isalnum()
    is_evident = is_address or described.partition(" ")[0] in re.findall(r"[\w.:]+", key)
    return f"{term.name} = {described}" + ("" if is_evident else f", as {key},")


def _stored(provenance: BitProvenance, step: int, use: MapUse, exactly: bool = False) -> str:
    """The value under its key just before the step; nothing if there was none. A prefix counts, unless `exactly`."""
    table = provenance.trace.world_at(step).map(use.map)
    found = None if use.key is None else table.find(use.key)
    if found is None or (exactly and found != use.key):
        return ""
    value = provenance.names.value(use.map, bytes(table.value(found)))
    return value if found == use.key else f"{value} under {provenance.names.key(use.map, found)}"


def helper_call(provenance: BitProvenance, step: int) -> str:
    trace = provenance.trace
    now = trace.recording[step]
    assert now.call
    told = deeds(provenance, step)
    if any(isinstance(effect, MapUse) for effect in now.effects):
        return "; ".join(told)
    for effect in now.effects:
        if not isinstance(effect, Access):
            continue
        if effect.new is not None and effect.place.area is not Area.STACK:
            told.append(changes.written(trace, provenance.names, step, effect))
        elif effect.place.area is Area.PACKET and "load_bytes" in now.call.name:
            name = provenance.names.packet_bytes(step, effect.place.offset, effect.size)
            told.append(f"copies {name or counted(effect.size, 'byte')} from byte {effect.place.offset}")
    following = trace.recording[step + 1]
    if len(following.callers) > len(now.callers):
        told.append(f"calls {trace.program.function_at(following.pc).name}")
    elif now.call.result is not None:
        told.append(f"returns {provenance.pointer(0, step + 1) or status(now.call.result)}")
    return f"{now.call.name} {changes.listed(told)}" if told else f"calls {now.call.name}"
