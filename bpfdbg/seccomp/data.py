"""What a seccomp filter reads: the layout of struct seccomp_data."""

from typing import Literal

ByteOrder = Literal["little", "big"]

NR_OFFSET = 0
ARCH_OFFSET = 4
POINTER_OFFSET = 8
ARGUMENTS_OFFSET = 16
DATA_SIZE = 64
MAX_ARGUMENTS = 6

FIELDS = (*(f"args[{index}]" for index in range(MAX_ARGUMENTS)), "instruction_pointer")
"""The 64-bit fields. Elsewhere, a `field` is an index into this."""
POINTER_FIELD = len(FIELDS) - 1
LOW_HALF = 0xFFFFFFFF
HIGH_HALF = LOW_HALF << 32
WHOLE = HIGH_HALF | LOW_HALF
LARGE = 0x1000


def field_offset(field: int) -> int:
    return POINTER_OFFSET if field == POINTER_FIELD else ARGUMENTS_OFFSET + 8 * field


def field_name(field: int, mask: int) -> str:
    """A field, or its upper half if the mask has nothing else."""
    return FIELDS[field] if mask & LOW_HALF else f"{FIELDS[field]}.high"


def field_at(offset: int) -> int:
    """For an offset past `nr` and `arch`."""
    return POINTER_FIELD if offset < ARGUMENTS_OFFSET else (offset - ARGUMENTS_OFFSET) // 8


def is_high_half(offset: int, order: ByteOrder) -> bool:
    is_first = offset % 8 == 0
    return is_first if order == "big" else not is_first


def word_name(offset: int, order: ByteOrder) -> str:
    """The name of the 32-bit word at that offset."""
    if offset < POINTER_OFFSET:
        return "nr" if offset == NR_OFFSET else "arch"
    half = "high" if is_high_half(offset, order) else "low"
    return f"{FIELDS[field_at(offset)]}.{half}"


def show_number(value: int) -> str:
    """Small numbers are calls, counts and descriptors; large ones are addresses and flags."""
    return str(value) if value < LARGE else hex(value)
