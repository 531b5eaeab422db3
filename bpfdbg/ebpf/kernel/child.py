"""A child process in a network namespace of its own, which has no device that is up.

Whatever a program sends goes nowhere, and whatever was loaded goes when the process ends, however it ends.
"""

import contextlib
import errno
import multiprocessing
import os
import platform
import signal
import sys
from collections.abc import Callable
from typing import Concatenate, Generic, ParamSpec, Self, TypeVar

from bpfdbg.ebpf.instructions import EXIT, Instruction, encode
from bpfdbg.ebpf.kernel.syscall import PROGRAM_TYPES, SYSTEM_CALLS, BpfCommand, bpf, buffer, checked, libc
from bpfdbg.ebpf.program import XDP
from bpfdbg.errors import BpfdbgError

_CLONE_NEWNET = 0x40000000
_MOVE = 0xB7
_RETURN_0 = (Instruction(_MOVE), Instruction(EXIT))

_Held = TypeVar("_Held")
_Reply = TypeVar("_Reply")
_Arguments = ParamSpec("_Arguments")


class PrivateProcess(Generic[_Held]):
    """The child makes one object, and is then asked about it. Its errors are raised here."""

    def __init__(self, command: str, make: Callable[[], _Held]) -> None:
        if not sys.platform.startswith("linux") or platform.machine() not in SYSTEM_CALLS:
            needs = f"a Linux kernel on one of {', '.join(SYSTEM_CALLS)}"
            raise BpfdbgError(f"`{command}` needs {needs}, and this is {sys.platform} on {platform.machine()}")
        self._command = command
        self._make = make
        self._pipe, self._childs_end = multiprocessing.Pipe()
        self._process = multiprocessing.get_context("fork").Process(target=self._serve)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as undo:
            try:
                self._process.start()
            except OSError as error:
                raise BpfdbgError(f"`{self._command}` cannot start a process: {error.strerror}") from None
            undo.callback(self.__exit__)
            self._childs_end.close()
            self._reply()
            undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()

    def ask(
        self,
        question: Callable[Concatenate[_Held, _Arguments], _Reply],
        *arguments: _Arguments.args,
        **named: _Arguments.kwargs,
    ) -> _Reply:
        with contextlib.suppress(ConnectionError):  # waiting for the reply tells how it ended
            self._pipe.send((question, arguments, named))
        return self._reply()  # type: ignore[return-value]

    def _reply(self) -> object:
        try:
            reply = self._pipe.recv()
        except (EOFError, ConnectionError):
            self._process.join()
            status = self._process.exitcode or 0
            how = signal.strsignal(-status) if status < 0 else f"status {status}"
            raise BpfdbgError(f"the process that loaded the program ended without an answer ({how})") from None
        if isinstance(reply, BpfdbgError):
            raise reply
        return reply

    def _serve(self) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it
        self._pipe.close()
        pipe = self._childs_end
        with contextlib.suppress(EOFError, ConnectionError):
            try:
                self._isolate()
                held = self._make()
                pipe.send(None)
                while True:
                    question, arguments, named = pipe.recv()
                    pipe.send(question(held, *arguments, **named))
            except BpfdbgError as error:
                pipe.send(error)
            except OSError as error:
                pipe.send(BpfdbgError(f"the kernel refuses a request of `{self._command}`: {error.strerror}"))

    def _isolate(self) -> None:
        import resource

        with contextlib.suppress(OSError, ValueError):  # before Linux 5.11, maps count as locked memory
            resource.setrlimit(resource.RLIMIT_MEMLOCK, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
        os.sched_setaffinity(0, {chosen_cpu()})
        try:
            checked(libc().unshare(_CLONE_NEWNET))
        except OSError as error:
            raise self._unable_to("make a private network namespace", error) from None
        trivial = (PROGRAM_TYPES[XDP], len(_RETURN_0), buffer(encode(_RETURN_0)), buffer(b"GPL\0"))
        try:
            os.close(bpf(BpfCommand.LOAD_PROGRAM, "IIQQ", *trivial))
        except OSError as error:
            raise self._unable_to("load an eBPF program", error) from None

    def _unable_to(self, step: str, error: OSError) -> BpfdbgError:
        if error.errno in (errno.EPERM, errno.EACCES):
            remedy = "run bpfdbg with sudo, outside any container"
            return BpfdbgError(f"`{self._command}` needs root to {step} ({error.strerror})", remedy=remedy)
        return BpfdbgError(f"`{self._command}` needs a kernel that lets it {step} ({error.strerror})")


def chosen_cpu() -> int:
    """The child stays on it, so that a per-CPU map has one value."""
    return min(os.sched_getaffinity(0))
