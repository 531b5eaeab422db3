"""Calls of the program's own functions, callbacks, and returns.

A static function is followed from each call, with all that its caller knows. A global one is verified once, from its
prototype alone, and its callers learn nothing from it.
"""

from bpfdbg.ebpf.instructions import ARGUMENTS, MAX_FRAMES
from bpfdbg.ebpf.program import MapSpec
from bpfdbg.ebpf.verifier.arguments import lend
from bpfdbg.ebpf.verifier.contexts import check_unmoved
from bpfdbg.ebpf.verifier.declarations import parameters_of
from bpfdbg.ebpf.verifier.findings import Cause
from bpfdbg.ebpf.verifier.liveness import Invocation
from bpfdbg.ebpf.verifier.memory import PLAIN_MEMORY
from bpfdbg.ebpf.verifier.refusals import PointerUse, RefusalError, UnmodelledError
from bpfdbg.ebpf.verifier.state import Frame, State
from bpfdbg.ebpf.verifier.steps import WalkStep
from bpfdbg.ebpf.verifier.survey import Survey
from bpfdbg.ebpf.verifier.values import ANY_SCALAR, IN_PACKET, Pointer, Region, Scalar, Value, is_zero
from bpfdbg.ebpf.verifier.wording import extent, kind_of

ENDED = -1
"""The pc of a path that has left its outermost function."""


def first_state(survey: Survey, start: int) -> State:
    """Of the program, or of a global function."""
    frame = Frame(Invocation(survey.flow, start))
    if start == survey.flow.entry.start:
        frame.registers[1] = Pointer(Region.CONTEXT)
        return State(frame)
    for register, value in enumerate(parameters_of(survey.program.function_at(start), survey.type), 1):
        if isinstance(value, Pointer) and value.nullable:
            value = value._replace(id=survey.new_id())
        frame.registers[register] = value
    return State(frame)


def call_function(survey: Survey, state: State, step: WalkStep) -> None:
    function = survey.program.function_at(step.target)
    if function.is_global and function.start == step.target:
        _call_global(survey, state, step)
        return
    _check_depth(state)
    arguments = [(state.registers[register], state.sources_of(register)) for register in ARGUMENTS]
    state.end_call(None)
    state.enter(step.target)
    for register, (value, sources) in zip(ARGUMENTS, arguments, strict=True):
        state.write(register, value, sources)


def _check_depth(state: State) -> None:
    if len(state.frames) == MAX_FRAMES:
        message = f"calls are nested more than {MAX_FRAMES} deep"
        raise RefusalError(Cause.TOO_COMPLEX, message, "make some functions `__always_inline`, and do not recurse")


def _call_global(survey: Survey, state: State, step: WalkStep) -> None:
    function = survey.program.function_at(step.target)
    if state.lock:
        message = f"the global function {function.name} is called while a spin lock is held"
        raise RefusalError(Cause.OTHER, message, "declare it `static`, or unlock before the call")
    for register, expected in enumerate(parameters_of(function, survey.type), 1):
        _check_passed(survey, state, register, expected, function.name)
    if survey.may_move_packet(step.target):
        forget_packet(state)
    survey.global_functions.add(step.target)
    state.end_call(ANY_SCALAR)


def _check_passed(survey: Survey, state: State, register: int, expected: Value, name: str) -> None:
    value = state.read(register)
    if not _may_stand_for(value, expected):
        wanted = f"argument {register} of the global function {name} must be {kind_of(expected)}"
        remedy = "declare the function `static`, so that it is verified with what its caller knows"
        raise RefusalError(Cause.NOT_A_POINTER, f"{wanted}, but is {kind_of(value)}", remedy, register=register)
    if isinstance(value, Scalar) or isinstance(expected, Scalar):
        return
    if expected.region is Region.CONTEXT:
        check_unmoved(value, register)
    else:
        lend(survey, state, PointerUse(register, 0, expected.reach), reads=True)
        lend(survey, state, PointerUse(register, 0, expected.reach, writes=True), reads=False)


def _may_stand_for(value: Value, expected: Value) -> bool:
    if isinstance(expected, Scalar):
        return isinstance(value, Scalar)
    if isinstance(value, Scalar):
        return expected.nullable and is_zero(value)
    if expected.region is Region.CONTEXT:
        return value.region is Region.CONTEXT
    return value.region in (Region.STACK, *PLAIN_MEMORY)


def forget_packet(state: State) -> None:
    stale = (*IN_PACKET, Region.PACKET_END)
    state.revise_pointers(lambda pointer: ANY_SCALAR if pointer.region in stale else pointer)


def enter_callback(state: State, walked: MapSpec | None) -> State | None:
    """The path on which bpf_loop, or bpf_for_each_map_elem on a map, runs its callback once more."""
    caller = state.frames[-1]
    count, function, context = state.registers[1:4]
    assert isinstance(function, Pointer)
    if walked is None:
        arguments = [ANY_SCALAR, context]
        if not isinstance(count, Scalar):
            raise UnmodelledError("a pointer as the count of bpf_loop")
        state.rely_on(1)
        if caller.turns >= count.number.wide.umax:
            caller.turns = 0
            return None
    else:
        arguments = [count, Pointer(Region.MAP_KEY, map=walked), Pointer(Region.MAP_VALUE, map=walked), context]
    _check_depth(state)
    inside = state.copy()
    inside.frames[-1].turns += 1
    inside.laps += 1
    inside.enter(function.reach)
    for register, value in enumerate(arguments, 1):
        inside.write(register, value)
    caller.turns = 0
    return inside


def leave(survey: Survey, state: State, step: WalkStep) -> None:
    if state.depth == 0:
        _end(survey, state)
        return
    result = state.registers[0]
    sources = state.sources_of(0)
    if isinstance(result, Pointer) and result.region is Region.STACK:
        remedy = "return an index instead, or make the function `__always_inline`"
        raise RefusalError(Cause.OTHER, "a function may not return a pointer to the stack", remedy, register=0)
    if state.invocation.is_callback:
        _check_callback_result(state)
        state.leave()
    else:
        state.leave()
        state.write(0, result, sources)


def _check_callback_result(state: State) -> None:
    result = state.read(0)
    state.rely_on(0)
    if isinstance(result, Pointer) or result.number.wide.smin < 0 or result.number.wide.smax > 1:
        found = kind_of(result) if isinstance(result, Pointer) else extent(result.number)
        message = f"a callback must return 0 or 1, but this returns {found}"
        raise RefusalError(Cause.OTHER, message, "end it with `return stop ? 1 : 0;`", register=0)


def _end(survey: Survey, state: State) -> None:
    is_program = state.frames[0].invocation.start == survey.flow.entry.start
    check_nothing_held(state, "the end of the program" if is_program else "the end of a global function")
    result = state.read(0)
    if isinstance(result, Pointer) and not is_program:
        message = f"a global function must return a number, but this returns {kind_of(result)}"
        raise RefusalError(Cause.OTHER, message, "declare the function `static`", register=0)
    state.pc = ENDED


def check_nothing_held(state: State, moment: str) -> None:
    if state.lock:
        message = f"a spin lock is still held at {moment}"
        raise RefusalError(Cause.OTHER, message, "call `bpf_spin_unlock` on every path", origin=state.lock.pc)
    if state.references:
        pc = next(iter(state.references.values()))
        raise RefusalError(Cause.LEAKED_REFERENCE, f"what the program acquired is still held at {moment}", origin=pc)
