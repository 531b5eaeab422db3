"""Loads a program as bpfdbg has linked it, with the bpf system call alone."""

import contextlib
from collections.abc import Mapping

from bpfdbg.ebpf.instructions import WIDE_LOAD, Instruction, Wide, encode
from bpfdbg.ebpf.kernel.loads import Loaded, Order, rejection
from bpfdbg.ebpf.kernel.metadata import FUNCTION_RECORD, LINE_RECORD, metadata
from bpfdbg.ebpf.kernel.syscall import LOG_SIZE, PROGRAM_TYPES, BpfCommand, Buffer, bpf, buffer
from bpfdbg.ebpf.kernel.tables import KernelTable, create_map
from bpfdbg.ebpf.maps.base import Map
from bpfdbg.ebpf.maps.creating import flaw_of
from bpfdbg.ebpf.maps.loader import entries_reached, maps_reached
from bpfdbg.ebpf.maps.world import FIRST_KEY
from bpfdbg.ebpf.program import Entry
from bpfdbg.errors import BpfdbgError

_LAYOUT = "IIQQ IIQ 32x I IQI IQI"
"""The program, the log, and then its BTF, functions and lines."""
_NO_LOG = (0, 0, 0)
_NO_DESCRIPTION = (0,) * 7


def load(order: Order) -> Loaded:
    if order.type not in PROGRAM_TYPES:
        raise BpfdbgError(f"a program of type {order.type} can only be loaded from an object that libbpf reads")
    tables = {table.descriptor: _created(table) for table in maps_reached(order.world)}
    programs = {entry.name: _load_entry(order, entry, tables) for entry in entries_reached(order.world)}
    return Loaded(programs, tables)


def _created(table: Map) -> KernelTable:
    spec = table.spec
    try:
        created = KernelTable(create_map(spec), spec)
        if spec.contents is not None:
            created.put(FIRST_KEY, bytes(table.value(FIRST_KEY)))
        if spec.read_only:
            created.freeze()
    except OSError as error:
        cause = error.strerror if spec.max_entries else flaw_of(spec)
        raise BpfdbgError(f"this kernel will not make map {spec.name}: {cause}") from None
    return created


def _load_entry(order: Order, entry: Entry, tables: Mapping[int, KernelTable]) -> int:
    program = order.world.program
    slots = [_linked(each, tables) for each in program.instructions[entry.start : entry.end]]
    licence = "GPL" if program.licence is None else program.licence
    code = (
        PROGRAM_TYPES[order.type],
        len(slots),
        buffer(encode(slots)),
        buffer(licence.encode(errors="replace") + b"\0"),
    )
    described = _description(order, entry)
    try:
        return bpf(BpfCommand.LOAD_PROGRAM, _LAYOUT, *code, *_NO_LOG, *described)
    except OSError as error:
        cause = error.strerror or ""
    log = buffer(LOG_SIZE)
    with contextlib.suppress(OSError):  # only now with a log, since one that overflows fails the load
        bpf(BpfCommand.LOAD_PROGRAM, _LAYOUT, *code, 1, len(log), log, *described)
    raise rejection(entry.name, cause, log.value.decode(errors="replace"))


def _linked(instruction: Instruction, tables: Mapping[int, KernelTable]) -> Instruction:
    """A map that was never made must not be taken for one of this process's own descriptors."""
    if instruction.code != WIDE_LOAD or instruction.src not in (Wide.MAP, Wide.MAP_VALUE):
        return instruction
    if instruction.immediate not in tables:
        number = instruction.immediate
        remedy = f"`map {number} create TYPE KEY_SIZE VALUE_SIZE ENTRIES` makes it"
        raise BpfdbgError(f"the program uses map {number}, which does not exist", remedy=remedy)
    return instruction._replace(immediate=tables[instruction.immediate].descriptor)


def _description(order: Order, entry: Entry) -> list[int | Buffer]:
    btf, functions, lines = metadata(order.world.program, entry, order.with_lines)
    try:
        fields: list[int | Buffer] = [bpf(BpfCommand.LOAD_BTF, "QQI", buffer(btf), 0, len(btf))]
    except OSError:  # a kernel without BTF loads most programs all the same
        return list(_NO_DESCRIPTION)
    for record, records in ((FUNCTION_RECORD, functions), (LINE_RECORD, lines)):
        fields += [record.size, buffer(records), len(records) // record.size]
    return fields
