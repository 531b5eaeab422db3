"""The members of the context and of sockets, which a program may use only as Linux lists them."""

from bpfdbg.ebpf.engine.fields import LAYOUTS, SOCKET_SIZE, Holds, Member
from bpfdbg.ebpf.program import SOCKET, XDP
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.numbers import of_size
from bpfdbg.ebpf.verifier.refusals import PointerUse, RefusalError
from bpfdbg.ebpf.verifier.survey import Survey
from bpfdbg.ebpf.verifier.values import Pointer, Region, Scalar, Value
from bpfdbg.ebpf.verifier.wording import byte_count, span, target

_POINTERS = {Holds.PACKET: Region.PACKET, Holds.PACKET_END: Region.PACKET_END, Holds.META: Region.META}
_DEVMAP_SECTIONS = ("xdp/devmap", "xdp.frags/devmap", "xdp_devmap")

# Offsets in struct bpf_sock.
_TYPE_TO_PRIORITY = range(8, 24)
_NARROW_READS = {4, 8, 12, *range(24, 45), 48, 49, *range(52, 73), 76}
"""Where a read of under 4 bytes may start: at or in the family, type, protocol, addresses, ports, state and queue."""


def check_unmoved(pointer: Pointer, register: int) -> None:
    if not pointer.is_unmoved:
        raise RefusalError(
            Cause.NOT_A_POINTER,
            f"the context's pointer was moved by {span(pointer.least, pointer.greatest)}, and only the original works",
            "name each member directly, as in `ctx->cb[1]`; if the compiler merged two reads, make them `volatile`",
            register=register,
        )


def context_value(survey: Survey, pointer: Pointer, access: PointerUse, signed: bool) -> Value:
    check_unmoved(pointer, access.register)
    layout = LAYOUTS[survey.type]
    member = layout.member_at(access.offset)
    if member is None:
        message = f"struct {layout.name} has no member at offset {access.offset}"
        raise RefusalError(Cause.NOT_OFFERED, message, f"declare the argument as `struct {layout.name} *`")
    if survey.type == XDP and survey.flow.entry.section.startswith(_DEVMAP_SECTIONS):
        member = member._replace(readers=(XDP,))
    is_cut = signed and member.holds is not Holds.NUMBER
    if is_cut or not member.allows(survey.type, access.offset, access.size, access.writes):
        raise _not_offered(survey.type, layout.name, member, access)
    if member.holds is Holds.SOCKET_OR_NULL:
        return Pointer(Region.COMMON_SOCKET, id=survey.new_id(), nullable=True)
    if member.holds is Holds.NUMBER:
        return Scalar(of_size(access.size, signed))
    return Pointer(_POINTERS[member.holds])


def _not_offered(type: str, struct: str, member: Member, access: PointerUse) -> RefusalError:
    verb, others = ("write", member.writers) if access.writes else ("read", member.readers)
    name = f"{struct}.{member.name}"
    if type in others:
        message = f"{name} cannot be used as {byte_count(access.size)} at offset {access.offset}"
        remedy = f"{verb} the whole member, as in `*(volatile __u{8 * min(member.size, 8)} *)&ctx->{member.name}`"
        return RefusalError(Cause.MISALIGNED if access.offset % access.size else Cause.NOT_OFFERED, message, remedy)
    message = f"{type} programs may not {verb} {name}"
    if others:
        message += f"; {' and '.join(others)} programs may"
    remedy = ""
    if type == SOCKET and member.holds in _POINTERS:
        remedy = "copy the bytes instead: `if (bpf_skb_load_bytes(skb, offset, &header, sizeof header)) return ...;`"
    return RefusalError(Cause.NOT_OFFERED, message, remedy)


def socket_value(pointer: Pointer, access: PointerUse, signed: bool) -> Value:
    if access.writes:
        raise RefusalError(Cause.NOT_OFFERED, f"{target(pointer)} is read-only", register=access.register)
    if pointer.region is Region.COMMON_SOCKET and access.offset in _TYPE_TO_PRIORITY:
        message = "only a full socket has a type, a protocol, a mark and a priority"
        raise RefusalError(Cause.NOT_OFFERED, message, "get it with `bpf_sk_fullsock`", register=access.register)
    if not _socket_has(pointer.region, access.offset, access.size):
        message = f"{target(pointer)} has no member of {byte_count(access.size)} at offset {access.offset}"
        raise RefusalError(Cause.NOT_OFFERED, message, "read one whole member", register=access.register)
    return Scalar(of_size(access.size, signed))


def _socket_has(region: Region, offset: int, size: int) -> bool:
    if region is Region.XDP_SOCKET:
        return (offset, size) == (0, 4)
    if offset % size or not 0 <= offset < SOCKET_SIZE:
        return False
    return size == 4 or (size < 4 and offset in _NARROW_READS)
