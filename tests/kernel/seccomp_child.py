"""A program that tries seccomp filters, each in a child process. It is small, and so quick to fork.

It reads a JSON list of [filter as hex, system call number, six arguments], and writes for each what happened:
["refused", errno], ["returned", -errno, 0 or "the parent"] or ["signal", number].
"""

import ctypes
import json
import mmap
import os
import struct
import sys

_PR_SET_DUMPABLE, _PR_SET_SECCOMP, _PR_SET_NO_NEW_PRIVS, _MODE_FILTER = 4, 22, 38, 2
_WAITING, _REFUSED, _RETURNED = range(3)
_libc = ctypes.CDLL(None, use_errno=True)
_libc.prctl.argtypes = [ctypes.c_ulong] * 5
_libc.syscall.argtypes, _libc.syscall.restype = [ctypes.c_ulong] * 7, ctypes.c_long


def attempt(code, number, arguments):
    array = ctypes.create_string_buffer(code)
    header = ctypes.create_string_buffer(struct.pack("HP", len(code) // 8, ctypes.addressof(array)))
    with mmap.mmap(-1, 16) as answer:  # the filter may forbid any other way to answer
        if (child := os.fork()) == 0:
            try:
                if _libc.prctl(_PR_SET_SECCOMP, _MODE_FILTER, ctypes.addressof(header), 0, 0):
                    struct.pack_into("qq", answer, 0, _REFUSED, ctypes.get_errno())
                else:
                    value = _libc.syscall(number, *arguments)
                    struct.pack_into("qq", answer, 0, _RETURNED, -ctypes.get_errno() if value == -1 else value)
            finally:
                os._exit(0)
        status = os.waitpid(child, 0)[1]
        state, value = struct.unpack_from("qq", answer)
    if state == _WAITING:
        return "signal", -os.waitstatus_to_exitcode(status)
    return ("refused", value) if state == _REFUSED else ("returned", "the parent" if value == os.getpid() else value)


if __name__ == "__main__":
    _libc.prctl(_PR_SET_DUMPABLE, 0, 0, 0, 0)  # no core files
    _libc.prctl(_PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
    json.dump([attempt(bytes.fromhex(code), *call) for code, *call in json.load(sys.stdin)], sys.stdout)
