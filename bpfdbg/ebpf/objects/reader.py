"""Reads an object file as a loader would, up to the point where that would call the kernel."""

from collections.abc import Iterable
from itertools import pairwise

from bpfdbg.ebpf.instructions import WIDE_LOAD, Instruction, Wide
from bpfdbg.ebpf.objects.btf import Btf
from bpfdbg.ebpf.objects.btf_ext import Annotations, read_annotations
from bpfdbg.ebpf.objects.code import TAIL_CALL, ObjectCode, Routine
from bpfdbg.ebpf.objects.debug.info import DebugInfo
from bpfdbg.ebpf.objects.elf import ObjectError, ObjectFile, string_at
from bpfdbg.ebpf.objects.linker import Linker
from bpfdbg.ebpf.objects.maps import tagged_tail_slots, tail_slot
from bpfdbg.ebpf.objects.program_types import SOCKET_BY_DEFAULT, Typing, program_type
from bpfdbg.ebpf.objects.storage import KCONFIG, Storage
from bpfdbg.ebpf.program import SOCKET, TC, XDP, Function, MapSpec, Program
from bpfdbg.errors import BpfdbgError, Warn, abridged, ignore, quoted, suggestion

_LISTED = 60


def read_object(content: bytes, name: str, program: str | None = None, warn: Warn = ignore) -> Program:
    """`name` is the file's, for messages. `program` is a symbol or a section, and is needed if there are several."""
    try:
        return ObjectReader(ObjectFile(content, name), warn).read(program)
    except ObjectError as error:
        raise BpfdbgError(f"{name} is damaged: {error.message}") from None


class ObjectReader:
    def __init__(self, file: ObjectFile, warn: Warn) -> None:
        self.file = file
        self.warn = warn
        self.btf = self._read_btf()
        self.code = ObjectCode(file)
        self.storage = Storage(file, self.btf)
        self.linker = Linker(self.code, self.storage)
        self.programs = self.code.programs()
        self.tail_targets = self._wire_tail_calls()

    def read(self, wanted: str | None) -> Program:
        root = self._choose(wanted)
        self.linker.link(root)
        typing = self._typing(root, self.linker.instructions)
        if TAIL_CALL in self.linker.instructions:
            typing = self._typing_by_targets(typing)
            for other in self.programs:
                if other != root and self._may_follow(other, typing):
                    self.linker.link(other)
        annotations = self._read_annotations()
        relocated = self._relocated(annotations)
        self._note_assumptions(root, typing, relocated)
        licence = self.file.section("license")
        instructions = tuple(self.linker.instructions)
        debug = DebugInfo(self.file, instructions, self.linker.placements, self.storage, annotations, self.warn)
        return Program(
            instructions=instructions,
            form="an ELF object",
            entries=tuple(self.linker.entries),
            functions=self._functions(),
            type=typing.type,
            maps=self._maps(),
            globals=self.storage.globals,
            lines=debug.lines,
            externs=self.linker.externs,
            licence=string_at(self.file.read(licence), 0) if licence else "",
            relocated=relocated,
            debug=debug,
        )

    def _relocated(self, annotations: Annotations) -> dict[int, str]:
        relocated = {}
        for placement in self.linker.placements:
            routine = placement.routine
            for slot, root in annotations.relocatable.get(routine.section.name, {}).items():
                if routine.start <= slot < routine.end:
                    relocated[placement.pc_of(slot)] = self.btf.name_of(root)
        return relocated

    def _read_btf(self) -> Btf:
        section = self.file.section(".BTF")
        try:
            return Btf(self.file.read(section) if section else None)
        except ObjectError as error:
            if self.file.section(".maps"):
                raise
            self.warn(f"{self.file.name} is loaded without its BTF: {error.message}")
            return Btf()

    def _read_annotations(self) -> Annotations:
        section = self.file.section(".BTF.ext")
        if section and self.btf:
            try:
                return read_annotations(self.file.read(section), self.btf.strings)
            except ObjectError as error:
                self.warn(f"{self.file.name} is loaded without the source text in it: {error.message}")
        return Annotations({}, {})

    def _wire_tail_calls(self) -> set[Routine]:
        """Enters the programs whose section or tag gives them a place in a program array, and returns them."""
        tagged = tagged_tail_slots(self.btf)
        arrays = {spec.name: descriptor for descriptor, spec in self.storage.maps.items() if spec.type == "prog_array"}
        targets = set()
        for program in self.programs:
            if slot := tail_slot(program.section.name):
                array_id, key = slot
                descriptor = self.storage.ids.get(array_id)
            elif program.name in tagged:
                array, key = tagged[program.name]
                descriptor = arrays.get(array)
            else:
                continue
            targets.add(program)
            if descriptor is None:
                self.warn(f"{program.name} is marked as the target of a tail call, but its program array is missing")
            else:
                self.storage.wire(descriptor, key, program.name)
        return targets

    def _choose(self, wanted: str | None) -> Routine:
        name = self.file.name
        if not self.programs:
            raise BpfdbgError(f"{name} holds no program", remedy='a program is a function marked as with SEC("xdp")')
        if wanted:
            candidates = [routine for routine in self.code.routines if routine.name == wanted][:1]
            candidates = candidates or [program for program in self.programs if program.section.name == wanted]
        else:
            candidates = [program for program in self.programs if program not in self.tail_targets] or self.programs
        if len(candidates) == 1:
            return candidates[0]
        if not candidates:
            remedy = suggestion(wanted or "", [program.name for program in self.programs])
            raise BpfdbgError(
                f"{name} has no program {quoted(wanted or '')}, only {_described(self.programs)}", remedy=remedy
            )
        raise BpfdbgError(
            f"{name} holds {len(candidates)} programs: {_described(candidates)}",
            remedy=f"name one, as in {name}:{candidates[0].name}",
        )

    def _typing(self, program: Routine, instructions: Iterable[Instruction]) -> Typing:
        return program_type(program.section.name, self.btf.function(program.name), tuple(instructions))

    def _typing_by_targets(self, own: Typing) -> Typing:
        """A dispatcher does little itself, but has the type of the programs that it tail-calls."""
        if own.type and own != SOCKET_BY_DEFAULT:
            return own
        for target in filter(self._is_wired, self.programs):
            typing = self._typing(target, self.code.instructions(target))
            if typing.type == TC or (typing.type == XDP and not own.type):
                return Typing(typing.type, f"it may tail-call {target.name}, which is one")
        return own

    def _is_wired(self, program: Routine) -> bool:
        wirings = (spec.wiring.values() for spec in self.storage.maps.values())
        return program in self.tail_targets or any(program.name in names for names in wirings)

    def _maps(self) -> dict[int, MapSpec]:
        """A program that makes no tail call is linked alone, so the program arrays cannot hold the others."""
        absent = {program.name for program in self.programs} - {entry.name for entry in self.linker.entries}
        maps = dict(self.storage.maps)
        for descriptor, spec in maps.items():
            if spec.type == "prog_array":
                wiring = {key: name for key, name in spec.wiring.items() if name not in absent}
                maps[descriptor] = spec._replace(wiring=wiring)
        return maps

    def _may_follow(self, other: Routine, root: Typing) -> bool:
        """Whether a tail call might reach it. Where a type is a guess, tc and socket filters are not told apart."""
        if self._is_wired(other):
            return True
        typing = self._typing(other, self.code.instructions(other))
        if not typing.type or not root.type or typing.type == root.type:
            return True
        return {typing.type, root.type} == {TC, SOCKET} and bool(typing.clue or root.clue)

    def _functions(self) -> tuple[Function, ...]:
        functions = []
        entries = {entry.start for entry in self.linker.entries}
        tagged = {name for name, tag in self.btf.tags() if tag.startswith("arg:")}
        for placement in self.linker.placements:
            name = placement.routine.name
            # Assembly and old compilers call labels that no function's symbol marks.
            inner = [pc for pc in range(placement.pc + 1, placement.end) if pc in self.linker.called]
            bounds = [*inner, placement.end]
            signature = self.btf.function(name)
            is_exported = placement.routine.is_exported and placement.pc not in entries
            function = Function(
                name,
                placement.pc,
                bounds[0],
                is_global=is_exported and self.btf.is_global_function(name),
                parameters=tuple(member.type for member in signature.members) if signature else None,
                result=signature.target if signature else None,
                has_tagged_parameters=name in tagged,
            )
            functions.append(function)
            functions += [Function(f"{name}+{start - placement.pc}", start, end) for start, end in pairwise(bounds)]
        return tuple(functions)

    def _note_assumptions(self, root: Routine, typing: Typing, relocated: dict[int, str]) -> None:
        if typing.clue:
            remedy = "; `set attach` chooses otherwise" if typing.type in (XDP, TC, SOCKET) else ""
            self.warn(f"{root.name} is taken for a program of type {typing.type}, because {typing.clue}{remedy}")
        if relocated:
            first = min(relocated)
            name = next(each.routine.name for each in self.linker.placements if first < each.end)
            self.warn(f"{name} has CO-RE relocations: it keeps the offsets that it was compiled with")
        loads = (each for each in self.linker.instructions if each.code == WIDE_LOAD)
        used = {load.immediate for load in loads if load.src == Wide.MAP_VALUE}
        names = {self.storage.maps[descriptor].name for descriptor in used & self.storage.maps.keys()}
        if KCONFIG in names:
            values = abridged([f"{name}={value}" for name, value in self.storage.configuration.items()], _LISTED)
            self.warn(f"the kernel's configuration is taken to be {values}; `set var` changes it")
        for section in self.file.sections:
            if self.storage.descriptor_of_section(section.number) in used and self.file.relocations(section):
                self.warn(f"variables in {section.name} start out as pointers, which no loader fills in")


def _described(programs: list[Routine]) -> str:
    return abridged([f"{program.name} ({program.section.name})" for program in programs], _LISTED)
