"""The audit records of system calls: as auditd, dmesg and the journal keep them, and as `ausearch -i` interprets them.

A SECCOMP record has no arguments. The SYSCALL record of the same event, if there is one, has the first four.
"""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from bpfdbg.errors import quoted
from bpfdbg.seccomp.actions import ACTION_MASK, ACTION_NAMED
from bpfdbg.seccomp.architectures import Architecture, architecture_for
from bpfdbg.seccomp.logs.calls import LoggedCall, LogLine, LogOptions, architecture_in, number_of

RECORD = re.compile(
    r"""(?x)
      \btype=(?P<type>SECCOMP|1326|SYSCALL|1300)\b
    | \b(?P<journal>SECCOMP|SYSCALL|AUDIT1326)[ ](?=auid=|arch=)
    | (?<!\S) (?:arch=\w+[ ])? syscall=\S+[ ]compat=   # the end of a record, pasted alone
    | (?<!\S) arch=\w+[ ]syscall=
    """
)
_EVENT = re.compile(r"audit\(([^)]{1,60})\)")
# auditd's own additions are in capitals, after a separator that pasting drops.
_FIELD = re.compile(r"""(?<![^\s'"])([a-z][a-z0-9]*+)=("[^"]*+"|[^\s"']*?(?=$|[\s"']|AUID=|ARCH=))""")
_UNKNOWN_CALL = re.compile(r"unknown[-a-z]*\((-?[0-9]{1,10})\)|(-?[0-9]{1,10})")
_HEX = re.compile(r"(?:0x)?[0-9a-fA-F]{1,16}")
_ACTION_WORDS = {
    **{name.lower().replace("_", "-"): action for name, action in ACTION_NAMED.items()},
    "user-notify": ACTION_NAMED["USER_NOTIF"],
}
"""ausearch's "kill" is not among them, since some versions say it for both kinds."""

Fields = Mapping[str, re.Match[str]]


class _Record(NamedTuple):
    event: str
    """Its time and serial number; empty if the line lacks them."""
    call: LoggedCall


def read_audit(lines: Iterable[LogLine], options: LogOptions) -> list[LoggedCall]:
    """The SECCOMP records, with the arguments from their events' SYSCALL records. Without any, the SYSCALL records."""
    seccomp_records: list[_Record] = []
    syscall_records: list[_Record] = []
    for line in lines:
        if start := RECORD.search(line.text):
            stamp = _EVENT.search(line.text)
            record = _Record(stamp[1] if stamp else "", _call(line, options))
            if (start["type"] or start["journal"]) in ("SYSCALL", "1300"):
                syscall_records.append(record)
            else:
                seccomp_records.append(record)
    if not seccomp_records:
        return [record.call for record in syscall_records]
    events = {record.event for record in seccomp_records if record.event}
    if others := sum(record.event not in events for record in syscall_records):
        options.warn(f"only the SECCOMP records are loaded, and not the SYSCALL records of other events ({others:,})")
    told = {(event, call.number): call.arguments for event, call in syscall_records if event}
    calls = []
    for event, call in seccomp_records:
        calls.append(call._replace(arguments=told.get((event, call.number), call.arguments)))
    return calls


def _call(line: LogLine, options: LogOptions) -> LoggedCall:
    """Of two fields with one name the last counts: the first may be part of a program's name."""
    fields = {field[1]: field for field in _FIELD.finditer(line.text)}
    if "syscall" not in fields:
        raise line.error(len(line.text.rstrip()), "this record has no syscall=", "give the whole record, on one line")
    architecture = _architecture(line, fields, options)
    number = _number(line, fields, architecture)
    architecture = architecture_for(architecture.audit, number)
    is_raw = "arch" not in fields or _HEX.fullmatch(fields["arch"][2]) is not None
    arguments = []
    for name in ("a0", "a1", "a2", "a3", "a4", "a5"):
        # ausearch drops bits as it names a value, so only its numbers can be trusted.
        is_number = is_raw or (name in fields and fields[name][2].startswith("0x"))
        arguments.append(_hex(line, fields, name) if is_number else None)
    pointer = _hex(line, fields, "ip")
    return LoggedCall(line.number, architecture, number, tuple(arguments), pointer, _action(line, fields))


def _number(line: LogLine, fields: Fields, architecture: Architecture) -> int:
    call = fields["syscall"]
    if numbered := _UNKNOWN_CALL.fullmatch(call[2]):
        number = int(numbered[1] or numbered[2])
        if not -(1 << 31) <= number < 1 << 32:
            raise line.error(call.start(2), f"{number} is too large for the number of a call")
        return number & 0xFFFFFFFF
    if "arch" in fields and fields["arch"][2].startswith("unknown"):
        problem = "ausearch did not know this architecture, so it took the call's name from another"
        raise line.error(call.start(2), problem, "run it without -i")
    name, _, _ = call[2].partition("(")  # as in socketcall(bind)
    return number_of(name, architecture, line, call.start(2))


def _architecture(line: LogLine, fields: Fields, options: LogOptions) -> Architecture:
    if "arch" not in fields:
        if options.architecture is None and "compat" in fields and fields["compat"][2] != "0":
            problem = "this record is of a 32-bit call, but does not name the architecture"
            raise line.error(fields["compat"].start(), problem, "add arch=i386 or arch=arm")
        if options.architecture is None:
            options.warn(f"a record without arch= is taken to be from {options.assumed_architecture.name}")
        return options.assumed_architecture
    return architecture_in(fields["arch"][2], line, fields["arch"].start(2))


def _hex(line: LogLine, fields: Fields, name: str) -> int | None:
    if name not in fields:
        return None
    field = fields[name]
    if not _HEX.fullmatch(field[2]):
        raise line.error(field.start(2), f"{name} must be a hexadecimal number, not {quoted(field[2])}")
    return int(field[2], 16)


def _action(line: LogLine, fields: Fields) -> int | None:
    if "code" in fields and not fields["code"][2].startswith("0x"):
        return _ACTION_WORDS.get(fields["code"][2])
    code = _hex(line, fields, "code")
    return None if code is None else code & ACTION_MASK
