"""Random programs that probe the verifier: maps, helpers, calls, loops, context fields and spills.

Each is built of pieces that are mostly right, so that a path gets deep before anything is refused, and about half of
the programs load. r6 holds the context, r7 and r8 numbers, and r9 whatever pointer was made last.
"""

import io
import platform

import pytest
from elftools.elf.elffile import ELFFile

from bpfdbg.capture.packet import Packet
from bpfdbg.capture.views import as_captured
from bpfdbg.ebpf.engine.host import Host
from bpfdbg.ebpf.engine.interpreter import Interpreter
from bpfdbg.ebpf.helpers import HELPERS
from bpfdbg.ebpf.helpers.names import NUMBERS
from bpfdbg.ebpf.helpers.rows import Takes
from bpfdbg.ebpf.instructions import OPS, Instruction, Kind, Wide
from bpfdbg.ebpf.maps.world import World
from bpfdbg.ebpf.program import Entry, Function, MapSpec, Program
from bpfdbg.ebpf.verifier.check import check
from bpfdbg.errors import BpfdbgError
from kernel_ebpf import require_kernel

COMPILERS = [("clang", "-mcpu=v1"), ("clang-19", "-mcpu=v4")]
MAPS = {
    1: MapSpec("table", "hash", 4, 16, 4),
    2: MapSpec("rows", "array", 4, 64, 4),
    3: MapSpec("ring", "ringbuf", 0, 0, 4096),
    4: MapSpec("stages", "prog_array", 4, 4, 4),
    5: MapSpec("events", "perf_event_array", 4, 4, 4),
    6: MapSpec("waiting", "queue", 0, 8, 4),
    7: MapSpec(".data", "array", 4, 40, 1, contents=bytes(40)),
    8: MapSpec(".rodata", "array", 4, 32, 1, 0x80, contents=b"\3\0\0\0\xff\x10abc" + bytes(23), read_only=True),
    9: MapSpec("devices", "devmap", 4, 4, 4),
    10: MapSpec("sockets", "xskmap", 4, 4, 4),
    11: MapSpec("tables", "array_of_maps", 4, 4, 2, inner=MapSpec("inner", "array", 4, 16, 2)),
    12: MapSpec("prefixes", "lpm_trie", 8, 8, 4, 1),
    13: MapSpec("counters", "percpu_array", 4, 8, 2),
    14: MapSpec("cpus", "cpumap", 4, 4, 1),
    15: MapSpec("blind", "hash", 4, 8, 2, 0x100),
}
CONTEXT, POINTER, STACK = 6, 9, 10
SIZES = {1: 0x10, 2: 0x08, 4: 0x00, 8: 0x18}
EDGES = [0, 1, 2, 3, 4, 7, 8, 12, 15, 16, 31, 32, 60, 63, 64, 255, 256, 0xFFFF, 0x7FFFFFFF]
EDGES += [-0x80000000, -1, -2, -8, -16]
ARITHMETIC = [op for op in OPS if op.kind in (Kind.COMPUTE, Kind.SWAP)]
TESTS = [op for op in OPS if op.kind is Kind.BRANCH]
ATOMICS = [op for op in OPS if op.kind is Kind.ATOMIC]
EXIT = Instruction(0x95)


def require_modelled_kernel():
    require_kernel()
    if not platform.release().startswith("6.18."):
        pytest.skip("the verifier's rules are those of Linux 6.18")


def programs_in(content):
    """The names of an object's programs."""
    file = ELFFile(io.BytesIO(content))
    functions = [
        each for each in file.get_section_by_name(".symtab").iter_symbols() if each["st_info"]["type"] == "STT_FUNC"
    ]
    return [each.name for each in functions if file.get_section(each["st_shndx"]).name != ".text"]


def program_of(instructions, maps=MAPS):
    end = len(instructions)
    return Program(tuple(instructions), "a test", (Entry("main", "", 0, end),), (Function("main", 0, end),), maps=maps)


def fault_finder(program, type):
    """Runs an Ethernet frame, with the maps as they are declared."""
    interpreter = Interpreter(program, type, Host())

    def fault_at(frame):
        try:
            run = interpreter.begin(as_captured(Packet(1, frame, len(frame))), World.of(program))
            interpreter.advance(run, interpreter.first_time, 50_000)
        except BpfdbgError:
            return None
        return run.fault.pc if run.fault else None

    return fault_at


def checked_with_witnesses(program, type, strict=False):
    return check(program, type, strict, fault_at=lambda frame: fault_finder(program, type)(frame))


def move(dst, src):
    return Instruction(0xBF, dst, src)


def put(dst, number):
    return Instruction(0xB7, dst, immediate=number)


def add(dst, number):
    return Instruction(0x07, dst, immediate=number)


def load(dst, src, offset, size):
    return Instruction(0x61 | SIZES[size], dst, src, offset)


def store(dst, offset, src, size):
    return Instruction(0x63 | SIZES[size], dst, src, offset)


def call(name):
    return Instruction(0x85, immediate=NUMBERS[name])


def wide(dst, kind, first, second=0):
    return [Instruction(0x18, dst, kind, immediate=first), Instruction(0, immediate=second)]


def unless(code, dst, immediate, body, src=0):
    return [Instruction(code, dst, src, len(body), immediate), *body]


class Generator:
    def __init__(self, rng, type, sloppiness=0.04):
        self.rng = rng
        self.type = type
        self.sloppiness = sloppiness
        self.functions = []
        self.depth = 0

    def program(self):
        start = [move(CONTEXT, 1), load(7, 1, 16, 4), call("get_prandom_u32"), move(8, 0), move(POINTER, STACK)]
        code = [*start, *self.block(self.rng.randint(1, 7)), put(0, 2), EXIT]
        starts = []
        for function in self.functions:
            starts.append(len(code))
            code += function
        for pc, each in enumerate(code):
            if (each.code, each.src) == (0x85, 1):
                code[pc] = each._replace(immediate=starts[each.immediate] - pc - 1)
        if self.slips():
            self.damage(code)
        return program_of(code)

    def damage(self, code):
        pc, field = self.rng.randrange(len(code)), self.rng.choice(Instruction._fields)
        limit = {"code": 256, "dst": 12, "src": 12}.get(field, 8)
        code[pc] = code[pc]._replace(**{field: self.rng.randrange(limit)})

    def slips(self):
        return self.rng.random() < self.sloppiness

    def pick(self, *choices):
        return self.rng.choice(choices)

    def number(self):
        return self.rng.randrange(10) if self.slips() else self.pick(7, 8)

    def size(self):
        return self.pick(*SIZES)

    def block(self, count):
        simple = [self.compute, self.compute, self.spill, self.fill, self.field, self.packet, self.lookup, self.globals]
        simple += [self.stack_array, self.helper, self.helper, self.reserve, self.socket, self.copy, self.odd_pointer]
        nested = [self.branch, self.branch, self.branch, self.loop, self.function, self.may_goto]
        self.depth += 1
        code = []
        for _ in range(count):
            code += self.rng.choice(simple + nested if self.depth < 4 else simple)()
        self.depth -= 1
        return code

    def operation(self, dst, src):
        op = self.pick(*ARITHMETIC)
        immediate = 0 if op.from_register or op.operator == "neg" else op.immediate or self.pick(*EDGES)
        if op.operator in ("<<", ">>") and not self.slips():
            immediate %= op.bits
        if op.operator in ("/", "%") and not op.from_register and not self.slips():
            immediate = immediate or 3
        return Instruction(op.code, dst, src if op.from_register else 0, op.offset or 0, immediate)

    def compute(self):
        if self.rng.random() < 0.1:
            register = self.number()
            sign = Instruction(0xC7, register, immediate=63)
            return [sign, Instruction(self.pick(0x57, 0x47, 0x54), register, immediate=self.pick(*EDGES))]
        return [self.operation(self.number(), self.number()) for _ in range(self.rng.randint(1, 3))]

    def copy(self):
        dst, src = self.pick((7, 8), (8, 7))
        return [Instruction(self.pick(0xBF, 0xBF, 0xBC), dst, src), *self.pick([], [add(dst, self.pick(*EDGES))])]

    def test(self, body):
        op = self.pick(*TESTS)
        if op.from_register:
            return unless(op.code, self.number(), 0, body, self.number())
        return unless(op.code, self.number(), self.pick(*EDGES), body)

    def branch(self):
        body = self.block(self.rng.randint(0, 2))
        if self.rng.random() < 0.3:
            return self.test([*body, put(0, 1), EXIT])
        other = self.block(self.rng.randint(0, 1))
        return [*self.test([*body, Instruction(0x05, offset=len(other))]), *other]

    def slot(self, size):
        return -self.rng.randrange(520) if self.slips() else -size * self.rng.randint(1, 24 // size)

    def spill(self):
        size = self.size()
        constant = Instruction(0x62 | SIZES[size], STACK, 0, self.slot(size), self.pick(0, *EDGES))
        atomic = self.pick(*ATOMICS)
        exchange = [put(0, 0), Instruction(atomic.code, STACK, self.number(), self.slot(8), atomic.immediate)]
        saved = [store(STACK, self.slot(size), self.number(), size)]
        return self.pick(saved, saved, [constant], [constant], exchange)

    def fill(self):
        size = self.size()
        code = 0x81 if size < 8 and self.rng.random() < 0.2 else 0x61
        return [Instruction(code | SIZES[size], self.number(), STACK, self.slot(size))]

    def field(self):
        size = self.size() if self.rng.random() < 0.2 else 4
        offsets = [12, 16] if self.type == "xdp" else [0, 4, 8, 16, 48, 52, 56, 68]
        offset = self.rng.randrange(-1, 50) * size if self.rng.random() < 0.15 else self.pick(*offsets)
        if self.rng.random() < 0.1:
            return [store(CONTEXT, offset, self.number(), size)]
        if self.type != "xdp" and self.rng.random() < 0.1:
            return [Instruction(self.pick(0x20, 0x28, 0x30), immediate=12), move(self.number(), 0)]
        return [load(self.number(), CONTEXT, offset, size)]

    def bounded(self, register, limit, use):
        """Runs `use` with a register that some way or other was brought under a limit, or nearly."""
        source = self.number()
        limit += self.pick(1, 4) if self.slips() else 0
        masked = [move(register, source), Instruction(self.pick(0x57, 0x54), register, immediate=limit), *use]
        tested = [move(register, source), *unless(0x25, register, limit, use)]
        linked = [move(register, source), *unless(self.pick(0x25, 0x25, 0x26, 0x65), source, limit, use)]
        saved = [store(STACK, -32, source, 8), *unless(0x25, source, limit, [load(register, STACK, -32, 8), *use])]
        shaken = [*masked[:2], self.operation(register, self.number()), *use]
        constant = [put(register, self.rng.randint(0, limit)), *use]
        as_it_is = [move(register, source), *use]
        return self.rng.choices([masked, tested, linked, saved, shaken, constant, as_it_is], [5, 4, 3, 2, 2, 3, 1])[0]

    def use(self, room):
        """An access through r9, mostly inside `room` bytes."""
        size = self.pick(*(each for each in SIZES if each <= room))
        offset = self.rng.randint(-1, room) if self.slips() else size * self.rng.randrange(room // size)
        between = []
        if self.rng.random() < 0.25:
            between = [store(STACK, -40, POINTER, 8), *self.block(1), load(POINTER, STACK, -40, 8)]
        atomic = Instruction(0xC3, POINTER, self.number(), offset)
        reading = load(self.number(), POINTER, offset, size)
        zeroing = Instruction(0x62 | SIZES[size], POINTER, 0, offset)
        accesses = [reading, store(POINTER, offset, self.number(), size), zeroing, atomic]
        return [*between, *self.rng.choices(accesses, [12, 3, 2, 1])]

    def indexed(self, size):
        room = self.pick(1, 4, 8)
        return self.bounded(2, size - room, [Instruction(0x0F, POINTER, 2), *self.use(room)])

    def packet(self):
        if self.type == "socket" and not self.slips():
            return self.field()
        data, end, meta = (0, 4, 8) if self.type == "xdp" else (76, 80, 140)
        if self.rng.random() < 0.1:
            data, end = meta, data
        room = self.pick(1, 4, 14, 34)
        use = self.use(room)
        left, code, right = self.pick((3, 0x2D, 4), (3, 0x3D, 4), (4, 0xAD, 3), (4, 0xBD, 3))
        if self.slips():
            code = self.pick(*TESTS).code | 8
        tested = [move(3, POINTER), add(3, room), load(4, CONTEXT, end, 4), *unless(code, left, 0, use, right)]
        if self.rng.random() < 0.5:
            moved = Instruction(0x1F if self.slips() else 0x0F, POINTER, 2)
            tested = self.bounded(2, self.pick(15, 60, 255, 0xFFF0), [moved, *tested])
        return [load(POINTER, CONTEXT, data, 4), *tested]

    def stack_array(self):
        return [move(POINTER, STACK), add(POINTER, -32), *self.indexed(32)]

    def globals(self):
        descriptor = self.pick(7, 8)
        start = wide(POINTER, Wide.MAP_VALUE, descriptor, self.pick(0, 0, 4, 40) if self.slips() else 0)
        if descriptor == 8 and self.rng.random() < 0.8:
            return [*start, load(self.number(), POINTER, self.pick(0, 4, 8), self.size())]
        return [*start, *self.indexed(32)]

    def unless_null(self, body):
        if self.slips():
            return [move(POINTER, 0), *self.pick(body, unless(self.pick(0x16, 0x55, 0xB5), 0, 0, body))]
        if self.rng.random() < 0.1:
            return [move(POINTER, 0), put(1, 0), *unless(0x1D, 0, 0, body, 1)]
        return [move(POINTER, 0), *unless(0x15, self.pick(0, POINTER), 0, body)]

    def lookup(self):
        descriptor = self.pick(*MAPS) if self.rng.random() < 0.15 else self.pick(1, 2, 2, 11, 13)
        key = self.pick([store(STACK, -8, self.number(), 4)], [Instruction(0x62, STACK, 0, -8, self.pick(0, 1, 4))], [])
        finding = [move(2, STACK), add(2, -8), call("map_lookup_elem")]
        use = self.indexed(max(MAPS[descriptor].value_size, 8)) if self.rng.random() < 0.7 else self.use(4)
        if descriptor == 11:
            use = [move(1, POINTER), *finding, *self.unless_null(self.indexed(16))]
        guarded = [move(POINTER, 0), *use] if self.rng.random() < 0.1 else self.unless_null(use)
        return [*key, *wide(1, Wide.MAP, descriptor), *finding, *guarded]

    def reserve(self):
        release = [] if self.slips() else [load(1, STACK, -48, 8), put(2, 0), call("ringbuf_submit")]
        after = self.use(8) if self.slips() else []
        body = [store(STACK, -48, POINTER, 8), *self.indexed(16), *release, *after]
        return [*wide(1, Wide.MAP, 3), put(2, 16), put(3, 0), call("ringbuf_reserve"), *self.unless_null(body)]

    def socket(self):
        size = self.pick(4, 4, 4, self.size())
        reading = [load(self.number(), POINTER, size * self.rng.randrange(84 // size), size)]
        if self.type == "socket":
            return [load(0, CONTEXT, 168, 8), *self.unless_null(reading)]
        release = [] if self.slips() else [move(1, POINTER), call("sk_release")]
        arguments = [move(1, CONTEXT), move(2, STACK), add(2, -16), put(3, 12), put(4, 0), put(5, 0)]
        finding = call(self.pick("sk_lookup_tcp", "sk_lookup_udp", "skc_lookup_tcp"))
        return [*arguments, finding, *self.unless_null([*reading, *release])]

    def helper(self):
        usable = [each for each in HELPERS.values() if self.type in each.offered or self.slips()]
        special = (Takes.CALLBACK, Takes.LOCK, Takes.SOCKET, Takes.RESERVATION, Takes.CONSTANT)
        row = self.pick(*usable)
        if (row.acquires or any(each.takes in special for each in row.arguments)) and not self.slips():
            return self.helper()
        code = []
        for register, argument in enumerate(row.arguments, 1):
            code += self.pick([], [move(register, POINTER)]) if self.slips() else self.argument(register, argument)
        result = [move(self.number(), 0)] if row.gives.name == "NUMBER" or self.slips() else []
        return [*code, call(row.name), *result]

    def argument(self, register, argument):
        match argument.takes:
            case Takes.CONTEXT:
                return [move(register, CONTEXT)]
            case Takes.MAP:
                fitting = [key for key, spec in MAPS.items() if spec.type in argument.maps or self.slips()]
                return wide(register, Wide.MAP, self.pick(*fitting or MAPS))
            case Takes.SIZE:
                masked = [move(register, self.number()), Instruction(0x57, register, immediate=15)]
                return self.pick(
                    [put(register, self.pick(0, 4, 8, 16, 16, 32, 64))], masked, [*masked, add(register, 1)]
                )
            case Takes.NUMBER | Takes.CONSTANT:
                return [self.pick(put(register, 0), move(register, self.number()))]
            case Takes.TEXT:
                return wide(register, Wide.MAP_VALUE, 8, 6)
        stack = [move(register, STACK), add(register, -self.pick(16, 64, 64))]
        others = [wide(register, Wide.MAP_VALUE, self.pick(7, 8)), [put(register, 0)], [move(register, POINTER)]]
        return self.rng.choices([stack, *others], [12, 2, 1, 1])[0]

    def odd_pointer(self):
        if self.rng.random() < 0.7:
            return self.compute()
        pointer = self.pick(POINTER, POINTER, CONTEXT, STACK)
        compared = unless(self.pick(*TESTS).code & ~8, pointer, 0, self.block(1))
        return self.pick([move(1, pointer), self.operation(1, self.pick(7, POINTER))], compared, self.use(8))

    def loop(self):
        place = -56 - 8 * self.depth
        counting = [load(1, STACK, place, 8), add(1, 1), store(STACK, place, 1, 8)]
        body = [*self.block(self.rng.randint(1, 2)), *counting]
        back = Instruction(self.pick(0xA5, 0xA6, 0x55, 0xC5), 1, 0, -len(body) - 1, self.pick(2, 3, 5))
        if self.slips():
            body = self.test([])
            return [body[0]._replace(offset=-1)]
        return [Instruction(0x7A, STACK, 0, place), *body, back]

    def may_goto(self):
        body = self.block(self.rng.randint(1, 2))
        return [Instruction(0xE5, offset=len(body) + 1), *body, Instruction(0x05, offset=-len(body) - 2)]

    def function(self):
        index = len(self.functions)
        self.functions.append([])
        start = [move(CONTEXT, 1), move(7, 2), move(8, 3), move(POINTER, 4)]
        result = move(0, POINTER if self.slips() else self.number())
        self.functions[index] = [*start, *self.pick([], self.use(8)), *self.block(2), result, EXIT]
        arguments = [move(1, CONTEXT), move(2, 7), move(3, 8), move(4, STACK), add(4, -16)]
        return [*arguments, Instruction(0x85, 0, 1, immediate=index), move(self.number(), 0)]


def random_program(rng):
    """A program and its type."""
    type = rng.choice(["xdp", "xdp", "tc", "tc", "socket"])
    return Generator(rng, type, rng.choice([0, 0.01, 0.04])).program(), type
