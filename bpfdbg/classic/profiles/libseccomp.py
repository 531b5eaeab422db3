"""Compiles a profile with the system's libseccomp, by the calls that runc makes. `child` makes them."""

import ctypes
import errno
import functools
import json
import os
import struct
import subprocess
import sys
from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.classic.isa.program import Instruction, Program
from bpfdbg.classic.profiles.choosing import ContainerHost, architectures_on, obstacle
from bpfdbg.classic.profiles.reading import ArgumentTest, ContainerProfile, ListedArchitecture
from bpfdbg.classic.profiles.values import JsonValue
from bpfdbg.errors import BpfdbgError, Warn, abridged

_LIBRARY = "libseccomp.so.2"
_CHILD = os.path.join(os.path.dirname(__file__), "child.py")
_NO_SUCH_CALL = -1  # __NR_SCMP_ERROR
_MOST_NAMES = 30
_LONGEST_NAME = 60
_MOST_RULES = 20_000
"""Far more than fit in a filter."""


class _Addition(NamedTuple):
    """One rule as libseccomp takes it."""

    result: int
    name: JsonValue
    tests: tuple[ArgumentTest, ...]


@functools.cache
def _library() -> ctypes.CDLL:
    try:
        found = ctypes.CDLL(_LIBRARY)
    except OSError:
        remedy = "install the package libseccomp2 (Debian, Ubuntu) or libseccomp (Fedora, Alpine, Arch)"
        raise BpfdbgError("a container profile needs libseccomp, which compiles it", remedy=remedy) from None
    found.seccomp_arch_resolve_name.restype = ctypes.c_uint32
    found.seccomp_version.restype = ctypes.POINTER(ctypes.c_uint * 3)
    return found


def library_version() -> str:
    return ".".join(map(str, _library().seccomp_version().contents))


def knows(call: str) -> bool:
    return bool(_library().seccomp_syscall_resolve_name(call.encode()) != _NO_SUCH_CALL)


def compile_profile(profile: ContainerProfile, host: ContainerHost, warn: Warn) -> Program:
    additions = []
    unknown: dict[str, None] = {}
    for addition in _additions(profile, host):
        if knows(addition.name.text()):
            additions.append(addition)
        else:
            unknown[addition.name.text()[:_LONGEST_NAME]] = None
        if len(additions) + len(unknown) > _MOST_RULES:
            raise profile.place.error(f"this profile is too large: it has more than {_MOST_RULES:,} rules")
    content = _compiled(profile, architectures_on(profile, host), additions)
    if unknown:
        names = abridged(list(unknown), _MOST_NAMES)
        warn(f"names that libseccomp {library_version()} does not know are skipped, as by a runtime: {names}")
    layout = "<HBBI" if host.machine.order == "little" else ">HBBI"
    instructions = tuple(map(Instruction._make, struct.iter_unpack(layout, content)))
    return Program(instructions, f"container profile for {host.machine.name}")


def _additions(profile: ContainerProfile, host: ContainerHost) -> Iterator[_Addition]:
    for rule in profile.rules:
        if obstacle(rule, host) or rule.result == profile.default:  # libseccomp refuses a rule that gives the default
            continue
        # libseccomp compares an argument once in a rule. Where a profile does so twice, runc makes each test a rule.
        is_one_rule = len({test.argument for test in rule.tests}) == len(rule.tests)
        alternatives = [rule.tests] if is_one_rule else [(test,) for test in rule.tests]
        for name in rule.names:
            for tests in alternatives:
                yield _Addition(rule.result, name, tests)


def _token(listed: ListedArchitecture) -> int:
    token: int = _library().seccomp_arch_resolve_name(listed.name.encode())
    if not token:
        raise listed.place.error(f"libseccomp {library_version()} does not know {listed.name}")
    return token


def _compiled(profile: ContainerProfile, architectures: list[ListedArchitecture], additions: list[_Addition]) -> bytes:
    rules = [(result, name.text(), tests) for result, name, tests in additions]
    job = json.dumps([profile.default, list(map(_token, architectures)), rules])
    try:
        command = [sys.executable, "-I", "-S", _CHILD, _LIBRARY]
        child = subprocess.run(command, input=job.encode(), capture_output=True, check=False)
    except OSError as error:
        raise BpfdbgError(f"cannot start the process that runs libseccomp: {error.strerror}") from None
    statuses = [int(line) for line in child.stderr.splitlines() if line.isdigit()]
    steps: list[JsonValue | ListedArchitecture | _Addition] = [profile.place, *architectures, *additions, profile.place]
    done = statuses.count(0)
    if done < len(steps):
        raise _failure(steps[done], statuses[done] if done < len(statuses) else None)
    return child.stdout


def _failure(step: JsonValue | ListedArchitecture | _Addition, status: int | None) -> BpfdbgError:
    """Without a status, the child died in that step."""
    library = f"libseccomp {library_version()}"
    problem = f"{library} hangs or crashes on" if status is None else f"{library} refuses"
    cause = f": {os.strerror(status)}" if status else ""
    if isinstance(step, JsonValue):
        return step.error(f"{problem} this profile{cause}")
    if isinstance(step, ListedArchitecture) and status == errno.EDOM:
        problem = f"{step.name} has the other byte order, and one filter cannot serve both"
        return step.place.error(problem, "use archMap, which gives each machine its own list")
    if isinstance(step, ListedArchitecture):
        return step.place.error(f"{problem} {step.name}{cause}")
    call = step.name.text()
    if status == errno.EEXIST:
        problem = f"an earlier rule gives {call} another action for the same arguments"
        return step.name.error(problem, "libseccomp refuses that; remove one of the two")
    remedy = "" if status else "a runtime would fare no better; keep the call's rules from overlapping"
    return step.name.error(f"{problem} this rule for {call}{cause}", remedy)
