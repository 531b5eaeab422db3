"""What a call of a helper does to a state, and the legacy packet loads, which behave like one."""

from bpfdbg.ebpf.helpers import HELPERS
from bpfdbg.ebpf.helpers.formats import conversions_in
from bpfdbg.ebpf.helpers.names import NAMES, offered_to
from bpfdbg.ebpf.helpers.rows import Gives, Helper
from bpfdbg.ebpf.program import XDP
from bpfdbg.ebpf.verifier.arguments import CheckedCall
from bpfdbg.ebpf.verifier.contexts import check_unmoved
from bpfdbg.ebpf.verifier.declarations import check_modelled, lock_offset
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.functions import check_nothing_held, enter_callback, forget_packet, leave
from bpfdbg.ebpf.verifier.map_rules import FLAGS
from bpfdbg.ebpf.verifier.memory import constant_bytes
from bpfdbg.ebpf.verifier.numbers import NARROW, between
from bpfdbg.ebpf.verifier.places import UNTRACED
from bpfdbg.ebpf.verifier.refusals import RefusalError, UnmodelledError
from bpfdbg.ebpf.verifier.state import Lock, State
from bpfdbg.ebpf.verifier.steps import WalkStep
from bpfdbg.ebpf.verifier.survey import Survey
from bpfdbg.ebpf.verifier.values import ANY_SCALAR, Pointer, Region, Scalar, Value
from bpfdbg.ebpf.verifier.wording import kind_of, target

_GPL_LICENCES = ("GPL", "GPL v2", "GPL and additional rights", "Dual BSD/GPL", "Dual MIT/GPL", "Dual MPL/GPL")
_SOCKETS = {Gives.SOCKET_OR_NULL: Region.SOCKET, Gives.COMMON_SOCKET_OR_NULL: Region.COMMON_SOCKET}
_MAX_FORMAT_ARGUMENTS = 12
_MAX_ERRNO = 4095
_COUNTERPARTS = {
    "skb_load_bytes": "xdp_load_bytes",
    "skb_store_bytes": "xdp_store_bytes",
    "skb_change_tail": "xdp_adjust_tail",
    "skb_change_head": "xdp_adjust_head",
    "skb_adjust_room": "xdp_adjust_head",
    "l3_csum_replace": "csum_diff",
    "l4_csum_replace": "csum_diff",
    "clone_redirect": "redirect",
    "redirect_map": "redirect",
    "probe_read": "probe_read_kernel",
    "probe_read_str": "probe_read_kernel_str",
}


def call_helper(survey: Survey, state: State, step: WalkStep) -> State | None:
    """The result is the path into its callback, if it has one."""
    if state.lock and step.helper_name != "spin_unlock":
        message = f"bpf_{step.helper_name} is called while a spin lock is held"
        raise RefusalError(Cause.OTHER, message, "unlock before the call", origin=state.lock.pc)
    helper = _row(survey, step.immediate)
    call = CheckedCall(survey, state, helper)
    call.check()
    if helper.name in ("spin_lock", "spin_unlock"):
        _change_lock(state, step, helper.name == "spin_lock")
    elif helper.name == "tail_call":
        check_nothing_held(state, "a tail call")
        return _tail_call(survey, state, step)
    elif helper.name == "snprintf":
        _check_format(state)
    if helper.releases:
        _release(state, call)
    callback = enter_callback(state, call.map) if step.calls_back else None
    result = _result(survey, state, step, call)
    if helper.moves_packet:
        forget_packet(state)
    state.end_call(result)
    return callback


def _tail_call(survey: Survey, state: State, step: WalkStep) -> State | None:
    """If it fails, nothing has changed. If it succeeds, the other program's result is that of this function."""
    state.end_call(None)
    if state.depth == 0:
        return None
    failed = state.copy()
    forget_packet(state)
    state.write(0, ANY_SCALAR)
    leave(survey, state, step)
    return failed


def _row(survey: Survey, number: int) -> Helper:
    if number not in NAMES:
        raise RefusalError(Cause.NOT_OFFERED, f"Linux has no helper number {number}", "call one of linux/bpf.h")
    name, offered = NAMES[number], offered_to(number)
    if survey.type not in offered:
        message = f"{survey.type} programs may not call bpf_{name}"
        if offered:
            message += f"; {' and '.join(offered)} programs may"
        raise RefusalError(Cause.NOT_OFFERED, message, _counterpart(name, survey.type))
    helper = HELPERS.get(number)
    if helper is None:
        raise UnmodelledError(f"the helper bpf_{name}")
    if helper.gpl_only and survey.program.licence not in (None, *_GPL_LICENCES):
        message = f"bpf_{name} is only for programs under a licence that is compatible with the GPL"
        raise RefusalError(Cause.NOT_OFFERED, message, 'if yours is, say so: `char LICENSE[] SEC("license") = "GPL";`')
    return helper


def _counterpart(name: str, type: str) -> str:
    others = [_COUNTERPARTS.get(name), *(key for key, other in _COUNTERPARTS.items() if other == name)]
    for number, other in NAMES.items():
        if other in others and type in offered_to(number):
            return f"use `bpf_{other}`, or change the program's type with `SEC(...)`"
    return ""


def _check_format(state: State) -> None:
    text = state.read(3)
    size = state.read(5)
    assert isinstance(text, Pointer) and isinstance(size, Scalar)
    template = (constant_bytes(text) or b"")[text.least :]
    count, rest = divmod(size.number.bits.value, 8)
    needed = conversions_in(template)
    if rest or needed is None or needed > min(count, _MAX_FORMAT_ARGUMENTS):
        message = "the format of bpf_snprintf is not one that Linux knows, or wants more arguments than it is given"
        raise RefusalError(Cause.OTHER, message, "use `BPF_SNPRINTF` with %d, %u, %x, %s, %c or %p", register=3)


def _result(survey: Survey, state: State, step: WalkStep, call: CheckedCall) -> Value | None:
    gives = call.helper.gives
    if gives is Gives.NOTHING:
        return None
    if gives is Gives.NUMBER:
        return _number_given(survey, state, call)
    if gives is Gives.VALUE_OR_NULL:
        return _looked_up(survey, call)
    id = survey.new_id()
    if call.helper.acquires:
        state.references = state.references | {id: step.pc}
    given = state.registers[1]
    # A helper such as bpf_sk_fullsock gives another view of its argument, which is released along with that.
    reference = given.reference if isinstance(given, Pointer) and not call.helper.acquires else id
    if gives is Gives.RESERVATION_OR_NULL:
        return Pointer(Region.RESERVATION, id=id, reach=call.constant & NARROW.ones, nullable=True, reference=reference)
    return Pointer(_SOCKETS[gives], id=id, nullable=True, reference=reference)


def _number_given(survey: Survey, state: State, call: CheckedCall) -> Scalar:
    if call.helper.name == "get_smp_processor_id":
        survey.asked_for_cpu = True
        return Scalar(between(0, survey.cpus - 1))
    size = state.registers[2]
    if call.helper.name in ("probe_read_kernel_str", "probe_read_user_str") and isinstance(size, Scalar):
        return Scalar(between(-_MAX_ERRNO, size.number.wide.umax))
    return ANY_SCALAR


def _looked_up(survey: Survey, call: CheckedCall) -> Pointer:
    spec = call.map
    assert spec
    if spec.type == "xskmap":
        return Pointer(Region.XDP_SOCKET, id=survey.new_id(), nullable=True)
    if spec.type.endswith("_of_maps"):
        if spec.inner is None:
            raise UnmodelledError(f"the maps in {spec.name}, which are not declared")
        check_modelled(spec.inner)
        return Pointer(Region.MAP, id=survey.new_id(), map=spec.inner, nullable=True)
    has_known_length = not spec.flags & FLAGS["INNER_MAP"]
    is_there = call.key is not None and call.key < spec.max_entries and has_known_length
    nullable = not is_there or call.helper.name != "map_lookup_elem"
    needs_id = nullable or lock_offset(spec) is not None
    return Pointer(Region.MAP_VALUE, id=survey.new_id() if needs_id else 0, map=spec, nullable=nullable)


def _release(state: State, call: CheckedCall) -> None:
    released = state.read(1)
    assert isinstance(released, Pointer)
    if released.reference not in state.references:
        message = f"{call.name} is given {target(released)} that the program did not acquire"
        raise RefusalError(Cause.OTHER, message, "release only what a look-up or a reservation gave", register=1)
    if not released.is_unmoved:
        message = f"{call.name} is given a pointer that was moved"
        raise RefusalError(Cause.OTHER, message, "pass the pointer as you got it", register=1)
    state.release(released.reference)
    state.revise_pointers(lambda pointer: ANY_SCALAR if pointer.reference == released.reference else pointer)


def _change_lock(state: State, step: WalkStep, locks: bool) -> None:
    pointer = state.read(1)
    assert isinstance(pointer, Pointer) and pointer.map
    if pointer.is_variable or pointer.least != lock_offset(pointer.map):
        message = f"this does not point to a struct bpf_spin_lock in {target(pointer)}"
        remedy = "give the value's struct one `struct bpf_spin_lock` member, pass its address, and compile with `-g`"
        raise RefusalError(Cause.BAD_MAP, message, remedy, register=1)
    if locks:
        state.lock = Lock(pointer.map.name, pointer.id, step.pc)
    elif state.lock and state.lock.map == pointer.map.name and state.lock.id == pointer.id:
        state.lock = None
    else:
        raise RefusalError(Cause.OTHER, "this lock is not held", "unlock through the pointer that locked", register=1)


def load_from_packet(survey: Survey, state: State, step: WalkStep) -> None:
    if survey.type == XDP:
        message = "xdp programs may not use the legacy packet loads"
        raise RefusalError(Cause.NOT_OFFERED, message, "read through `ctx->data`, or use `bpf_xdp_load_bytes`")
    context = state.read(6)
    check_nothing_held(state, "a legacy packet load, which may end the program")
    if not isinstance(context, Pointer) or context.region is not Region.CONTEXT:
        message = f"a legacy packet load needs the context in r6, which holds {kind_of(context)}"
        raise RefusalError(Cause.NOT_A_POINTER, message, "begin with `r6 = r1`", register=6)
    if step.op.from_register:
        state.read(step.src)
    check_unmoved(context, 6)
    state.end_call(ANY_SCALAR, UNTRACED)
