"""The number behind an argument as strace prints it: numbers and constants, joined by | << and *."""

import math
import re
from collections.abc import Callable

from bpfdbg.seccomp.architectures import Architecture
from bpfdbg.seccomp.constants import call_constants

_NUMBER = re.compile(r"-?(?:0x[0-9a-fA-F]{1,16}|0[0-7]{0,22}|[1-9][0-9]{0,19})")
_CONSTANT = re.compile(r"[A-Z_][A-Z0-9_]{2,}\w*")
_REAL_TIME_SIGNAL = re.compile(r"SIGRT(?:MIN|_([0-9]{1,2}))")
_FIRST_REAL_TIME_SIGNAL = 32
_IOCTL = re.compile(r"_IOC\(([^,]*), ([^,]*), ([^,]*), ([^,]*)\)")
_IOCTL_SHIFTS = (30, 8, 0, 16)  # direction, type, number, size
_ALSO_PRINTED = {"NULL": 0, "_IOC_NONE": 0, "_IOC_WRITE": 1, "_IOC_READ": 2}


class ArgumentReader:
    def __init__(self, defined: Callable[[str], int | None]) -> None:
        self.unknown: dict[str, None] = {}
        """The constants that had no value, in the order in which they were met."""
        self._defined = defined

    def value(self, text: str, architecture: Architecture) -> int | None:
        """None for a string, a struct or an array, which stands in place of its address, and for an unknown name."""
        text = text.strip()
        if text.startswith(('"', "{", "[", "~[")):
            return None
        if request := _IOCTL.fullmatch(text):
            return self._ioctl_request(request, architecture)
        for spelling in text.split(" or "):  # strace gives every name that an ioctl's number has
            value = self._flags(spelling, architecture)
            if value is not None:
                most_negative = -(1 << (architecture.register_bits - 1))
                return value if most_negative <= value < 1 << 64 else None
        return None

    def _ioctl_request(self, request: re.Match[str], architecture: Architecture) -> int | None:
        if architecture.name.startswith("ppc"):  # its fields have other widths
            return None
        value = 0
        for text, shift in zip(request.groups(), _IOCTL_SHIFTS, strict=True):
            part = self._flags(text, architecture)
            if part is None or not 0 <= part << shift < 1 << 32:
                return None
            value |= part << shift
        return value

    def _flags(self, text: str, architecture: Architecture) -> int | None:
        value = 0
        for flag in text.removeprefix("|").split("|"):
            product, _, count = flag.partition("<<")
            shift = self._word(count, architecture) if count else 0
            factors = [self._word(word, architecture) for word in product.split("*", 2)]
            known = [factor for factor in factors if factor is not None]
            if shift is None or not 0 <= shift < 64 or len(known) < len(factors):
                return None
            value |= math.prod(known) << shift
        return value

    def _word(self, word: str, architecture: Architecture) -> int | None:
        word = word.strip()
        if _NUMBER.fullmatch(word):
            is_octal = "x" not in word and word.lstrip("-").startswith("0")
            return int(word, 8 if is_octal else 0)
        if not _CONSTANT.fullmatch(word):
            return None
        if signal := _REAL_TIME_SIGNAL.fullmatch(word):
            return _FIRST_REAL_TIME_SIGNAL + int(signal[1] or 0)
        for lookup in (self._defined, call_constants(architecture).get, _ALSO_PRINTED.get):
            if (value := lookup(word)) is not None:
                return value
        self.unknown[word] = None
        return None
