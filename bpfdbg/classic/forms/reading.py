"""Reads a program in whatever form it has.

Three readers cover every text: initialisers, assembly, and groups of numbers. Each is tried when the text, cleaned
and without its comments, shows its sign, and is imported only then. An array just as a tool prints it takes a short
cut past them.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from types import MappingProxyType

from bpfdbg.classic.forms import firejail
from bpfdbg.classic.forms.fields import NoProgramError
from bpfdbg.classic.forms.foreign import foreign_form, profile_in
from bpfdbg.classic.forms.rules import placed_by_rule
from bpfdbg.classic.isa.program import Program
from bpfdbg.errors import BpfdbgError, Warn, ignore, quoted
from bpfdbg.text.cleanup import clean, unwrapped
from bpfdbg.text.source import SourceText, as_text

__all__ = ["NoProgramError", "read_program"]

Reader = Callable[[SourceText], Program]

# These patterns start with a fixed character, a line end for ^, which makes searching a long text much faster.
_COMMENT = r"""(?x)
    /\* (?s:.*?) (?:\*/|\Z)
  | // .*
  | \n [ \t]*+ (?: ; | \#(?!define|.*bytecode) ) .*
"""
# A line that starts like an instruction, and not like a sentence with "and", "or" or "add".
_ASSEMBLY = r"""(?mx) \n [ \t]*+
    (?: [(\[]\d+[)\]]:?[ \t]*+ | \w++[ \t]*+:[ \t]*+ | \d++[ \t]++ )*+  # an index or labels
    \[?  # Go prints a slice in brackets
    (?: (?:ld[bhix]{0,2}|stx?|ret|j[a-z]{1,3}|add|sub|mul|div|mod|and|x?or|[lr]sh)
        (?: [ \t]*+[#\[%]
          | [ \t]++ (?: m[ ]?\[ | [-\d] | [ax]\b(?![ ][a-z]{2}[a-z ]{12}) | \w++[ \t]*+(?:$|;[ ]) ) )
      | (?:tax|txa|neg|ret) [ \t]*+ (?:$|[;#][ ])                                # no operand
      | (?:tax|txa|neg|ld[hbx]?|ja|jmp) [ ] .{0,999} \bret\b                     # a program on one line
      | \.insn[ ] | unimp[ ]
    )"""
_INITIALISER = r"\{|\([^(),]*+[,(]|\[[^\[\],]*+,|BPF_|sock_filter|bpf_insn"  # brackets around a list, or C's names
_GROUP = r"[ \t]\d\w*+\s++\d\w*+\s++-?\d"  # the last three numbers of a group
_FORMS_IN_RULES = ("iptables", "tc", "bytecode", "tcpdump -ddd", "JSON")
_EBPF = r"\bBPF_(?:MOV64|EXIT_INSN|ALU64)|\bSEC\(\"|\br\d = (?:r\d|\*\()"
_EXPRESSION = r"['\"(\s]*+(?:not |ip6?\b|tcp\b|udp\b|icmp|arp\b|port |host |net |src |dst |ether |vlan\b)"


def read_program(
    content: bytes | str,
    *,
    file: str = "",
    array: str | None = None,
    defines: Mapping[str, str] = MappingProxyType({}),
    includes: Sequence[str] = (),
    headers: dict[str, bytes] | None = None,
    warn: Warn = ignore,
) -> Program:
    """The program in a file's content or in typed text. `array` picks one of several, by its name or its line.

    `includes` are the folders for #include. `headers` receives the other files that are read, by their paths.
    """
    subject = file or "the text"
    text = as_text(content, subject)
    if isinstance(content, bytes) and "\0" in text:
        from bpfdbg.classic.forms.raw import read_raw, refuse_other_files

        refuse_other_files(content, subject)
        return read_raw(content, subject, warn)
    if profile := profile_in(text, file, warn):
        from bpfdbg.classic.profiles.choosing import host_for
        from bpfdbg.classic.profiles.libseccomp import compile_profile

        return compile_profile(profile, host_for(profile, None, frozenset()), warn)
    source = clean(text, file)
    if not source.text.strip():
        raise NoProgramError(f"{subject} is empty")
    if source.text.strip() in ("0", "0,"):
        return Program(())
    if re.search(firejail.ROW, f"\n{source.text}") and "{" not in source.text:  # C source may have one in a comment
        return firejail.read_firejail(source, array)

    if array is None and not defines and (plain := _read_plain_array(source)):
        return plain

    def read_arrays(source: SourceText) -> Program:
        from bpfdbg.classic.forms.arrays.reading import read_initialisers
        from bpfdbg.text.c.headers import ProjectFiles

        project = ProjectFiles(file, includes, {} if headers is None else headers)
        return read_initialisers(source, array, defines, project, warn)

    def read(source: SourceText) -> Program:
        return _only_program(source, read_arrays, warn) if array is None else read_arrays(source)

    try:
        return read(source)
    except BpfdbgError:
        if joined := unwrapped(source):
            with suppress(BpfdbgError):  # the first error is the one about the text as it stands
                return read(joined)
        if error := foreign_form(source):
            raise error from None
        raise


def _only_program(source: SourceText, read_arrays: Reader, warn: Warn) -> Program:
    programs = _programs(source, read_arrays, warn)
    first = next(programs, None)
    if first is None:
        raise _nothing_found(source)
    for other in programs:
        if _meaning(other) != _meaning(first):
            subject = source.file or "the text"
            problem = f"{subject} holds two different programs, as {first.form} and as {other.form}"
            raise BpfdbgError(problem, remedy="keep only the one to load")
    if first.form == "assembly" and (gap := _gap_in_listing(first)):
        warn(gap)
    return placed_by_rule(first, source.text) if first.form in _FORMS_IN_RULES else first


def _gap_in_listing(program: Program) -> str:
    """A listing that lacks a line is still good assembly, and the line may have been deleted on purpose."""
    labels = program.labels
    all_numbered = all(name[0] == "l" and name[1:].isdigit() for name in labels)
    if not all_numbered or len(labels) != len(program.instructions):
        return ""
    for name, pc in labels.items():
        if name != f"l{pc}":
            return f"{name} labels instruction {pc}; if this is a listing, it is not whole"
    return ""


def _programs(source: SourceText, read_arrays: Reader, warn: Warn) -> Iterator[Program]:
    """What each reader finds. Once one has found a program, another's failure only means that its sign misled."""
    found = False
    for reader in _readers(source.text, read_arrays, warn):
        try:
            yield reader(source)
            found = True
        except NoProgramError:
            continue
        except BpfdbgError:
            if not found:
                raise


def _readers(text: str, read_arrays: Reader, warn: Warn) -> Iterator[Reader]:
    if not text.strip("0123456789, \t\n"):
        yield _read_groups
        return
    code = re.sub(_COMMENT, " ", f"\n{text}")
    assembly = re.search(_ASSEMBLY, code.lower())
    if assembly and (";" in code or "# " in code):
        code = re.sub(r";.*|# .*", "", code)
    if any(bracket in code for bracket in "{([") and re.search(_INITIALISER, code):
        yield read_arrays
    if assembly:
        yield lambda source: _read_assembly(source, warn)
    if re.search(_GROUP, code) and not re.search(r"\{\d+ \d", code):  # Go prints its structs as {40 0 0 12}
        yield _read_groups


def _read_plain_array(source: SourceText) -> Program | None:
    if "{" not in source.text:
        return None
    from bpfdbg.classic.forms.arrays.plain import read_plain_array

    return read_plain_array(source)


def _read_assembly(source: SourceText, warn: Warn) -> Program:
    from bpfdbg.classic.forms.assembly import assemble
    from bpfdbg.classic.forms.surroundings import without_surroundings

    return assemble(without_surroundings(source), warn)


def _read_groups(source: SourceText) -> Program:
    from bpfdbg.classic.forms.groups import read_groups

    return read_groups(source)


def _meaning(program: Program) -> list[str]:
    """The program without its unused fields, which a listing does not show."""
    from bpfdbg.classic.forms.disassembly import disassemble

    return [disassemble(instruction, pc) for pc, instruction in enumerate(program.instructions)]


def _nothing_found(source: SourceText) -> BpfdbgError:
    text = source.text
    if address := re.search(r"\bfilter=0x", text):
        problem = "strace printed only the filter's address"
        return source.error(address.start(), problem, "run strace again with -v")
    if extended := re.search(_EBPF, text):
        return source.error(extended.start(), "this is eBPF", "`load ebpf` reads it")
    if macro := re.search(r"(?m)^[^/*\n]*?\b(BPF_STMT|BPF_JUMP)\b", text):
        return source.error(macro.start(1), "no array holds this instruction", "put the program in an array")
    if re.match(r"\s*+\d++\s*+,\s*+\d", text):
        problem = "an instruction is four numbers with spaces between them (code, jt, jf, k)"
        return source.error(text.index(",") + 1, problem, "bytecode looks like `2,40 0 0 12,22 0 0 0`")
    remedy = "give bytecode, assembly, a tcpdump listing, or an array in C, Go, Rust, Python or JSON"
    if starts_like_expression(text):
        remedy = "for a tcpdump expression, use `load expr` or `diff expr`"
    return NoProgramError(f"found no BPF program in {source.file or quoted(text.strip())}", remedy=remedy)


def starts_like_expression(text: str) -> bool:
    """One of tcpdump's."""
    return bool(re.match(_EXPRESSION, text))
