"""The filters that a process has now. One that cannot be read is listed too, so that none passes for the only one."""

import errno
import os
from collections.abc import Iterator
from typing import NamedTuple

from bpfdbg.capture.attach import SYSTEM_CALLS
from bpfdbg.classic.isa.program import Program
from bpfdbg.classic.processes import stacking
from bpfdbg.classic.processes.sockets import socket_filters
from bpfdbg.classic.processes.source import Holder, TakenFilter
from bpfdbg.classic.processes.threads import Stack, seccomp_filters, status_of
from bpfdbg.errors import BpfdbgError, Warn
from bpfdbg.text.styled import counted

_STRICT_MODE = "1"
_FILTER_MODE = "2"
_CAP_SYS_ADMIN = 1 << 21
_MOST_LISTED = 40


class _Held(NamedTuple):
    holder: Holder
    program: Program | BpfdbgError
    """Or why it cannot be read."""
    is_stacked: bool = False

    def __str__(self) -> str:
        if isinstance(self.program, BpfdbgError):
            return f"{self.holder.description}: {self.program.message}"
        return f"{self.holder.description}, {counted(len(self.program.instructions), 'instruction')}"


def one_filter(pid: int, number: int | None, warn: Warn) -> TakenFilter:
    """The filter with that number in the list, or else the only one."""
    status = _existing(pid)
    held = [*_seccomp(pid), *_on_sockets(int(status["Tgid"]))]
    if not held:
        is_strict = status.get("Seccomp") == _STRICT_MODE
        aside = ", since seccomp's strict mode needs none" if is_strict else ", for seccomp or on a socket"
        remedy = "its children may have one, and `load command` finds those that Linux does not give back"
        raise BpfdbgError(f"{_name(pid, status)} has no filter{aside}", remedy=remedy)
    if number is None and len(held) == 1:
        number = 1
    if number is None or number > len(held):
        raise _choices(pid, status, held)
    chosen = held[number - 1]
    if isinstance(chosen.program, BpfdbgError):
        problem = f"cannot read the {chosen.holder.description} of {_name(pid, status)}: {chosen.program.message}"
        raise BpfdbgError(problem, remedy=chosen.program.remedy)
    if chosen.is_stacked:
        warn(f"the others in its stack may overrule this filter; `load process {pid}:all` judges them together")
    return TakenFilter(chosen.program, _name(pid, status), chosen.holder)


def whole_stack(pid: int, warn: Warn) -> TakenFilter:
    """The seccomp filters of the thread with that id, as one program."""
    status = _existing(pid)
    name = _name(pid, status)
    stack = _stack_of(pid)
    if isinstance(stack, BpfdbgError):
        raise BpfdbgError(f"cannot read the seccomp filters of {name}: {stack.message}", remedy=stack.remedy)
    if not stack:
        raise BpfdbgError(f"{name} has no seccomp filter", remedy=f"`load process {pid}` looks at threads and sockets")
    if len(stack) == 1:
        return TakenFilter(Program(stack[0]), name, Holder("seccomp filter", SYSTEM_CALLS))
    return stacking.TakenStack(stack, name, warn)


def _existing(pid: int) -> dict[str, str]:
    try:
        status = status_of(pid)
    except OSError as error:
        raise BpfdbgError(f"cannot look at process {pid}: {error.strerror}", remedy="run as root") from None
    if not status:
        raise BpfdbgError(f"there is no process {pid}")
    if status["State"].startswith("Z") and status["Threads"] == "1":
        raise BpfdbgError(f"{_name(pid, status)} has ended")
    return status


def _name(pid: int, status: dict[str, str]) -> str:
    return f"process {pid} ({status['Name']})"


def _choices(pid: int, status: dict[str, str], held: list[_Held]) -> BpfdbgError:
    lines = [f"{_name(pid, status)} has {counted(len(held), 'filter')}:"]
    lines += [f"  {pid}:{number}  {each}" for number, each in enumerate(held[:_MOST_LISTED], 1)]
    if len(held) > _MOST_LISTED:
        lines.append(f"  and so on, up to {pid}:{len(held)}")
    remedy = f"`load process {pid}:1` loads the first"
    if held[0].is_stacked:
        remedy += f", and `load process {pid}:all` its seccomp filters together"
    return BpfdbgError("\n".join([*lines, remedy]))


def _seccomp(pid: int) -> Iterator[_Held]:
    """Threads may differ. Those with the filters of an earlier one add nothing."""
    try:
        others = sorted(set(map(int, os.listdir(f"/proc/{pid}/task"))) - {pid})
    except OSError:
        others = []
    seen: set[Stack | str] = set()
    for thread in (pid, *others):
        stack = _stack_of(thread)
        key = stack.message if isinstance(stack, BpfdbgError) else stack
        if key in seen:
            continue
        seen.add(key)
        owner = "" if thread == pid else f" in thread {thread}"
        if isinstance(stack, BpfdbgError):
            yield _Held(Holder(f"seccomp filters{owner}", SYSTEM_CALLS), stack)
            continue
        is_stacked = len(stack) > 1
        for number, instructions in enumerate(stack, 1):
            place = f" {number} of {len(stack)}" if is_stacked else ""
            holder = Holder(f"seccomp filter{place}{owner}", SYSTEM_CALLS)
            yield _Held(holder, Program(instructions), is_stacked and thread == pid)


def _stack_of(thread: int) -> Stack | BpfdbgError:
    """A thread is stopped only if it has filters, and they can be had."""
    status = status_of(thread)
    if status.get("Seccomp") != _FILTER_MODE or status["State"].startswith("Z"):
        return ()
    own = status_of("self")
    instead = "`load command` needs no privilege"
    if not int(own["CapEff"], 16) & _CAP_SYS_ADMIN:
        return BpfdbgError("that takes the capability CAP_SYS_ADMIN", remedy=f"run as root; {instead}")
    if own.get("Seccomp") != "0":
        problem = "Linux refuses, since bpfdbg is under a seccomp filter itself"
        return BpfdbgError(problem, remedy=f"run it outside the container; {instead}")
    if status["TracerPid"] != "0":
        return BpfdbgError(f"process {status['TracerPid']} is tracing it", remedy="detach that first")
    try:
        return seccomp_filters(thread)
    except ProcessLookupError:
        return ()
    except OSError as error:
        reasons: dict[int | None, str] = {
            errno.EPERM: "that takes the capability CAP_SYS_PTRACE",
            errno.EACCES: "that takes the capability CAP_SYS_ADMIN, outside any user namespace",
            **dict.fromkeys((errno.EINVAL, errno.EIO), "this kernel lacks CONFIG_CHECKPOINT_RESTORE"),
        }
        return BpfdbgError(reasons.get(error.errno, str(error.strerror)), remedy=instead)


def _on_sockets(pid: int) -> Iterator[_Held]:
    try:
        for descriptor, kind, port, instructions in socket_filters(pid):
            place = f"fd {descriptor}, port {port}" if port else f"fd {descriptor}"
            holder = kind.holder._replace(description=f"{kind.holder.description} ({place})")
            if instructions is None:
                remedy = "`bpftool prog dump xlated` lists it, and `load ebpf` reads that"
                yield _Held(holder, BpfdbgError("it is eBPF, which a socket does not give back", remedy=remedy))
            else:
                yield _Held(holder, Program(instructions))
    except (FileNotFoundError, ProcessLookupError):
        return
    except OSError as error:
        if isinstance(error, PermissionError):
            problem = BpfdbgError("that takes the capability CAP_SYS_PTRACE", remedy="run as root")
        else:
            reason = "that takes Linux 5.6" if error.errno == errno.ENOSYS else str(error.strerror)
            problem = BpfdbgError(reason, remedy="`ss -0pb` prints those of packet sockets, for `load bpf`")
        yield _Held(Holder("sockets", None), problem)
