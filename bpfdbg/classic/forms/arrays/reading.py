"""Reads a program from an array in source code, settling first which architecture the code is meant for."""

import re
from collections.abc import Mapping
from itertools import islice, pairwise

from bpfdbg.classic.forms.arrays.elements import INCLUDE, ElementReader
from bpfdbg.classic.forms.arrays.finding import ArrayFinder, InstructionArray
from bpfdbg.classic.forms.arrays.holders import macros_as_arrays
from bpfdbg.classic.forms.arrays.patches import check_later_changes
from bpfdbg.classic.forms.arrays.unit import Unit
from bpfdbg.classic.forms.fields import TOO_LONG, NoProgramError, refuse_second_dump, written_at
from bpfdbg.classic.isa.opcodes import JEQ_K, LD_WORD, OPS, Effect
from bpfdbg.classic.isa.program import MAX_INSTRUCTIONS, Program
from bpfdbg.errors import BpfdbgError, Warn
from bpfdbg.seccomp import ARCH_OFFSET, ARCHITECTURES, X32, Architecture
from bpfdbg.text.c.brackets import BracketGroup
from bpfdbg.text.c.builds import Build, SourceBuilder
from bpfdbg.text.c.headers import ProjectFiles
from bpfdbg.text.c.languages import C, language_of
from bpfdbg.text.c.target import CompilerTarget, architecture_defined
from bpfdbg.text.c.unknowns import UnknownConditionError
from bpfdbg.text.comments import Comments
from bpfdbg.text.source import SourceText

_BY_AUDIT = {each.audit: each for each in ARCHITECTURES if each != X32}
_AUDIT_FLAGS = 0xC0000000  # for 64 bits and for little-endian
_LOADS_OF_A = {code for code, op in OPS.items() if op.effect is Effect.LOAD_A}


def read_initialisers(
    source: SourceText, wanted: str | None, defines: Mapping[str, str], project: ProjectFiles, warn: Warn
) -> Program:
    language = language_of(source.text)
    comments = Comments(source, language.comment, "\\\n" if language is C else "\n")

    def read(code: SourceText) -> Program:
        return _read(SourceBuilder(code, language, defines, project), comments, wanted, warn)

    if language is not C:
        return read(comments.code)
    if _is_macro(source.text, wanted) and (held := macros_as_arrays(comments.code, wanted)):
        return read(held)
    try:
        return read(comments.code)
    except NoProgramError:
        held = macros_as_arrays(comments.code, wanted)
        if held is None:
            raise
    return read(held)


def _is_macro(text: str, name: str | None) -> bool:
    return name is not None and bool(re.search(rf"define[ \t]++{re.escape(name)}\s", text))


def _read(builder: SourceBuilder, comments: Comments, wanted: str | None, warn: Warn) -> Program:
    defined = architecture_defined(name for name, macro in builder.given.items() if macro)

    def read(target: CompilerTarget) -> tuple[Program, list[str]]:
        remarks: list[str] = []
        program, warnings = builder.read(target, lambda build: _attempt(build, comments, wanted), remarks.append)
        return program, warnings + remarks

    target = CompilerTarget(_agreed(_named(builder.source.text), defined))
    program, warnings = read(target)
    meant = _agreed(_checked(program, target.used_system_calls), defined)
    if meant and meant != target.architecture:
        program, warnings = read(CompilerTarget(meant))
    elif not meant and target.used_system_calls:
        name = target.architecture.name
        warnings.append(f"system call numbers are {name}'s; `define __aarch64__ 1` or the like gives another's")
    for warning in warnings:
        warn(warning)
    return program


def _agreed(named: set[Architecture], defined: Architecture | None) -> Architecture | None:
    """The one architecture that the source names, or else the user's. x32 goes by x86_64's AUDIT_ARCH."""
    if len(named) != 1 or (defined and defined.audit in {each.audit for each in named}):
        return defined
    return next(iter(named))


def _named(text: str) -> set[Architecture]:
    names = set(re.findall(r"AUDIT_ARCH_(\w+)", text)) if "AUDIT_ARCH_" in text else set()
    return {each for each in _BY_AUDIT.values() if each.name.upper() in names}


def _checked(program: Program, names_calls: bool) -> set[Architecture]:
    """The architectures that the program compares seccomp_data.arch with.

    The signs are a load of that field, and a value with the flags of an AUDIT_ARCH, which s390's 22 lacks. Either is
    enough if the source `names_calls`. Otherwise it may be a packet filter, and both are needed.
    """
    found = set()
    holds_arch = False
    for code, _, _, k in program.instructions:
        if code in _LOADS_OF_A:
            holds_arch = code == LD_WORD and k == ARCH_OFFSET
        elif code == JEQ_K and k in _BY_AUDIT:
            signs = (holds_arch, bool(k & _AUDIT_FLAGS))
            if all(signs) or (names_calls and any(signs)):
                found.add(_BY_AUDIT[k])
    return found


def _attempt(build: Build, comments: Comments, wanted: str | None) -> tuple[Program, list[str]]:
    warnings: list[str] = []
    unit = Unit(build)
    finder = ArrayFinder(unit)
    _refuse_alternatives(unit, finder.arrays, wanted)
    array = finder.choose(wanted, warnings.append)
    build.enclosing = {doubt.name: doubt.needs_name for doubt in unit.preprocessor.doubts_at(array.start)}
    check_later_changes(unit, array, finder.arrays, warnings.append)
    unit.program_start = array.start
    if unit.preprocessor.source is not comments.code:  # a macro holds the program
        unit.preprocessor.defer(array.start)
    if comments.unclosed is not None and array.group is unit.root:
        raise unit.code.error(comments.unclosed, "this comment is never closed", "end it with */")
    try:
        program = _program(unit, array, comments)
    except BpfdbgError as error:
        # Any other error may come from the values that stood in for the unknown ones.
        if not unit.unknowns.causes or isinstance(error, UnknownConditionError):
            raise
    if unit.unknowns.causes:
        raise unit.unknowns.error(build.table.missing)
    _check_length(unit.code, array, len(program.instructions), warnings.append)
    return program, warnings


def _refuse_alternatives(unit: Unit, arrays: list[InstructionArray], wanted: str | None) -> None:
    """Two arrays of one name in two branches of a condition are one array, which the condition decides."""
    table = unit.preprocessor.table
    named = [array for array in arrays if wanted in (None, array.name)]
    if table.system is None or not unit.code.file or len({array.name for array in named}) != 1:
        return
    for one, other in pairwise(named):
        paths = (unit.preprocessor.doubts_at(array.start) for array in (one, other))
        for first, second in zip(*paths, strict=False):
            if first != second and first.conditional == second.conditional:
                raise table.undecided([first], "the program")


def _program(unit: Unit, array: InstructionArray, comments: Comments) -> Program:
    code = unit.code
    if len(array.elements) > 2 * MAX_INSTRUCTIONS:
        raise code.error(array.start, TOO_LONG)
    unit.preprocessor.refuse_doubts(array.start, array.end, may_include=True)
    includes = [offset for offset in unit.preprocessor.includes if array.start < offset <= array.end]
    if includes:
        elements = array.elements + [BracketGroup(INCLUDE, offset, "", offset, offset) for offset in includes]
        array = array._replace(elements=sorted(elements, key=lambda group: group.start))
    reader = ElementReader(unit)
    read = list(islice(reader.read(code, array.elements, array.start, array.end), MAX_INSTRUCTIONS + 1))
    if len(read) > MAX_INSTRUCTIONS:
        raise code.error(array.start, TOO_LONG)
    if not read:
        raise code.error(array.start, "the array holds no instructions")
    instructions = tuple(instruction for instruction, _ in read)
    starts = [group.start for _, group in read]
    ends = [group.close for _, group in read]
    if array.group is unit.root and not any(group.head for group in array.elements):
        refuse_second_dump(code, instructions, starts)
    return Program(instructions, _form(unit, array), reader.labels, written_at(code, comments, starts, ends))


def _check_length(code: SourceText, array: InstructionArray, count: int, warn: Warn) -> None:
    """strace's `len` is the program's length. An array's may leave room for instructions that code adds."""
    before = code.before(array.start, 80)
    if (stated := re.search(r"\blen=(\d+),\s*filter=\[$", before)) and int(stated[1]) != count:
        problem = f"len says {stated[1]} instructions, but {count} follow"
        raise code.error(array.start - len(stated[0]), problem, "copy the whole program")
    if (stated := re.search(r"\[([1-9]\d*)\]\s*=\s*\{$", before)) and int(stated[1]) != count:
        warn(f"{array.name} is declared with {stated[1]} instructions, but {count} are written, and those were read")


def _form(unit: Unit, array: InstructionArray) -> str:
    first = array.elements[0]
    if unit.language is not C:
        return f"{unit.language.name} list"
    if array.group.bracket == "[":
        if first.head:
            return "strace"
        return "Python list" if first.bracket == "(" else "JSON"
    return "C macros" if any(each.head for each in array.elements) else "C initialisers"
