"""What Linux's headers give to C that builds eBPF by hand: the constants, and the macros that make instructions."""

from collections.abc import Callable
from typing import NamedTuple

from bpfdbg.ebpf.engine.fields import SK_BUFF, XDP_MD, Layout
from bpfdbg.ebpf.helpers.names import NUMBERS
from bpfdbg.ebpf.instructions import CALL, EXIT, FRAME_POINTER, JUMP, LONG_JUMP, REGISTERS, WIDE_LOAD, Callee, Wide

_OPERATION = 0xF0
_SIZE = 0x18
_ORDER = 0x08


def _named(prefix: str, entries: str) -> dict[str, int]:
    pairs = (entry.split("=") for entry in entries.split())
    return {prefix + name: int(value, 0) for name, value in pairs}


CONSTANTS = {
    **_named("BPF_", "JMP32=0x06 ALU64=0x07 DW=0x18 MEMSX=0x80 ATOMIC=0xc0 XADD=0xc0 MOV=0xb0 ARSH=0xc0 END=0xd0"),
    **_named("BPF_", "TO_LE=0 TO_BE=8 FROM_LE=0 FROM_BE=8 FETCH=1 XCHG=0xe1 CMPXCHG=0xf1 CALL=0x80 EXIT=0x90"),
    **_named("BPF_", "JNE=0x50 JSGT=0x60 JSGE=0x70 JLT=0xa0 JLE=0xb0 JSLT=0xc0 JSLE=0xd0 JCOND=0xe0 MAY_GOTO=0"),
    **_named("BPF_PSEUDO_", "MAP_FD=1 MAP_VALUE=2 BTF_ID=3 FUNC=4 MAP_IDX=5 MAP_IDX_VALUE=6 CALL=1 KFUNC_CALL=2"),
    **_named("BPF_REG_", f"ARG1=1 ARG2=2 ARG3=3 ARG4=4 ARG5=5 CTX=6 FP={FRAME_POINTER} A=0 X=7 TMP=2"),
    **{f"BPF_REG_{number}": number for number in range(REGISTERS)},
    **{f"R{number}": number for number in range(REGISTERS)},
    **{f"BPF_FUNC_{name}": number for name, number in NUMBERS.items()},
    **_named("BPF_", "FUNC_unspec=0 ANY=0 NOEXIST=1 EXIST=2 HDR_START_MAC=0 HDR_START_NET=1"),
    **_named("BPF_", "ADJ_ROOM_NET=0 ADJ_ROOM_MAC=1 OK=0 DROP=2 REDIRECT=7"),
    **_named("BPF_F_", "LOCK=4 INGRESS=1 RECOMPUTE_CSUM=1 INVALIDATE_HASH=2 PSEUDO_HDR=0x10 MARK_MANGLED_0=0x20"),
    **_named("BPF_F_", "CURRENT_CPU=0xffffffff INDEX_MASK=0xffffffff CURRENT_NETNS=-1"),
    **_named("XDP_", "ABORTED=0 DROP=1 PASS=2 TX=3 REDIRECT=4"),
    **_named("", "SK_DROP=0 SK_PASS=1 MAX_BPF_STACK=512 INT_MIN=-0x80000000 INT32_MIN=-0x80000000"),
    **_named("", "S32_MIN=-0x80000000 S32_MAX=0x7fffffff U32_MAX=0xffffffff LLONG_MAX=0x7fffffffffffffff"),
    **_named("", "LLONG_MIN=-0x8000000000000000 ULLONG_MAX=0xffffffffffffffff UINT64_MAX=0xffffffffffffffff"),
}
"""Those that classic BPF lacks."""

HEADER_MACROS = {
    "sizeof_field(type, member)": "sizeof(((type *)0)->member)",
    "offsetofend(type, member)": "(offsetof(type, member) + sizeof_field(type, member))",
}


def _declaration(layout: Layout) -> str:
    members = []
    for member in layout.members:
        is_array = member.size > 8
        members.append(f"u32 {member.name}[{member.size // 4}];" if is_array else f"u{8 * member.size} {member.name};")
    return f"struct {{ {' '.join(members)} }}"


STRUCTS = {f"struct {layout.name}": _declaration(layout) for layout in (XDP_MD, SK_BUFF)}


class Fields(NamedTuple):
    """A slot before its fields are cut to their widths."""

    code: int = 0
    dst: int = 0
    src: int = 0
    offset: int = 0
    immediate: int = 0


class Maker(NamedTuple):
    parameters: tuple[str, ...]
    make: Callable[..., list[Fields]]


def _slot(code: int, parameters: str, **fixed: int) -> Maker:
    """Each parameter names the field that it fills, or the bits of the code: operation, size or order."""
    masks = {"operation": _OPERATION, "size": _SIZE, "order": _ORDER, "code": -1}
    names = tuple(parameters.split())

    def make(*arguments: int) -> list[Fields]:
        fields = {"code": code, **fixed}
        for name, value in zip(names, arguments, strict=True):
            if name in masks:
                fields["code"] |= value & masks[name]
            else:
                fields[name] = value
        return [Fields(**fields)]

    return Maker(names, make)


def _wide(dst: int, src: int, offset: int, second_offset: int, low: int, high: int) -> list[Fields]:
    return [Fields(WIDE_LOAD, dst, src, offset, low), Fields(offset=second_offset, immediate=high)]


def _wide_number(dst: int, src: int, value: int) -> list[Fields]:
    return _wide(dst, src, 0, 0, value & 0xFFFFFFFF, value >> 32 & 0xFFFFFFFF)


def _of_both_widths() -> dict[str, Maker]:
    makers = {}
    for bits, family in ((64, 0x07), (32, 0x04)):
        makers[f"ALU{bits}_IMM"] = _slot(family, "operation dst immediate")
        makers[f"ALU{bits}_REG"] = _slot(family | 0x08, "operation dst src")
        makers[f"ALU{bits}_IMM_OFF"] = _slot(family, "operation dst immediate offset")
        makers[f"ALU{bits}_REG_OFF"] = _slot(family | 0x08, "operation dst src offset")
        makers[f"MOV{bits}_IMM"] = _slot(family | 0xB0, "dst immediate")
        makers[f"MOV{bits}_REG"] = _slot(family | 0xB8, "dst src")
        makers[f"MOVSX{bits}_REG"] = _slot(family | 0xB8, "dst src offset")
        makers[f"MOV{bits}_RAW"] = _slot(family | 0xB0, "order dst src immediate")
    for name, family in (("JMP", 0x05), ("JMP32", 0x06)):
        makers[f"{name}_IMM"] = _slot(family, "operation dst immediate offset")
        makers[f"{name}_REG"] = _slot(family | 0x08, "operation dst src offset")
    return makers


_MAKERS = {
    **_of_both_widths(),
    "ENDIAN": _slot(0xD4, "order dst immediate"),
    "BSWAP": _slot(0xD7, "dst immediate"),
    "LD_ABS": _slot(0x20, "size immediate"),
    "LD_IND": _slot(0x40, "size src immediate"),
    "LDX_MEM": _slot(0x61, "size dst src offset"),
    "LDX_MEMSX": _slot(0x81, "size dst src offset"),
    "ST_MEM": _slot(0x62, "size dst offset immediate"),
    "STX_MEM": _slot(0x63, "size dst src offset"),
    "STX_XADD": _slot(0xC3, "size dst src offset"),
    "ATOMIC_OP": _slot(0xC3, "size immediate dst src offset"),
    "JMP_A": _slot(JUMP, "offset"),
    "JMP32_A": _slot(LONG_JUMP, "immediate"),
    "EMIT_CALL": _slot(CALL, "immediate"),
    "CALL_REL": _slot(CALL, "immediate", src=Callee.FUNCTION.value),
    "EXIT_INSN": _slot(EXIT, ""),
    "RAW_INSN": _slot(0, "code dst src offset immediate"),
    "LD_IMM64": Maker(("dst", "value"), lambda dst, value: _wide_number(dst, 0, value)),
    "LD_IMM64_RAW": Maker(("dst", "src", "value"), _wide_number),
    "LD_IMM64_RAW_FULL": Maker(("dst", "src", "offset", "second_offset", "low", "high"), _wide),
    "LD_MAP_FD": Maker(("dst", "descriptor"), lambda dst, descriptor: _wide_number(dst, Wide.MAP.value, descriptor)),
    "LD_MAP_VALUE": Maker(
        ("dst", "descriptor", "offset"),
        lambda dst, descriptor, offset: _wide(dst, Wide.MAP_VALUE.value, 0, 0, descriptor, offset),
    ),
}
MAKERS = {f"BPF_{name}": maker for name, maker in _MAKERS.items()}
