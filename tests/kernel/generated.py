"""Seeded random programs and packets, biased towards the values at which engines differ."""

from kernel.programs import JA, RET, RET_A, WORD, op

_ARITHMETIC = (0x04, 0x14, 0x24, 0x34, 0x44, 0x54, 0x64, 0x74, 0x94, 0xA4)
BRANCHES = tuple(code | source for code in (0x15, 0x25, 0x35, 0x45) for source in (0, 8))
PACKET_LOADS = (0x20, 0x28, 0x30, 0x40, 0x48, 0x50, 0xB1)
SCRATCH = LD_M, LDX_M, ST, STX = 0x60, 0x61, 0x02, 0x03
CODES = (
    *(0x00, 0x01, 0x80, 0x81, 0x07, 0x87, 0x84, JA, RET, RET_A),
    *(code | source for code in _ARITHMETIC for source in (0, 8)),
    *BRANCHES,
    *PACKET_LOADS,
    *SCRATCH,
)
"""Linux's 49, written out here so that a mistake in bpfdbg's table is not repeated."""
_EDGES = (0, 1, 2, 3, 4, 8, 15, 16, 31, 32, 33, 60, 63, 64, 0xFFFF, 0x7FFFFFFF, 0x80000000, WORD - 3, WORD - 1, WORD)
_SPECIAL_OFFSETS = (-0x200001, -0x200000, -0x100000, -0x1001, -0x1000, -0xFFF, -0x1000 + 60, -0x1000 + 64)


def number(rng):
    return rng.choice(_EDGES) if rng.random() < 0.7 else rng.getrandbits(32)


def _sound(rng, code, room, offsets):
    """An instruction that breaks no rule by itself. `room` is the most that it may skip."""
    if code in BRANCHES:
        return op(code, number(rng), rng.randint(0, min(room, 3)), rng.randint(0, min(room, 3)))
    if code == JA:
        return op(code, rng.randint(0, min(room, 3)))
    if code in SCRATCH:
        return op(code, rng.choice((0, 1, 15)))
    if code in PACKET_LOADS:
        return op(code, rng.choice(offsets))
    if code in (0x34, 0x94):
        return op(code, number(rng) or 7)
    return op(code, rng.randrange(32) if code in (0x64, 0x74) else number(rng))


def runnable(rng, codes, offsets):
    """A valid program that ends in `ret a`, with something in A, X and the scratch words that it uses."""
    size = rng.randint(1, 10)
    start = [op(0x00, number(rng)), op(0x01, rng.choice((number(rng), rng.randrange(8)))), op(ST, 0), op(STX, 1)]
    body = [_sound(rng, rng.choice(codes), size - 1 - pc, offsets) for pc in range(size)]
    return [*start, op(ST, 15), *body, op(RET_A)]


def doubtful(rng, codes=CODES):
    """A short program that may break any rule."""
    size = rng.randint(1, 5)
    program = [_sound(rng, rng.choice(codes), max(size - 1 - pc, 0), (0, 4, 60)) for pc in range(size)] + [op(RET_A)]
    for _ in range(rng.randint(0, 2)):
        pc = rng.randrange(len(program))
        field, value = rng.choice(
            [
                ("code", rng.choice((rng.randrange(256), rng.getrandbits(16), rng.choice(CODES)))),
                ("k", number(rng)),
                ("k", rng.choice(_SPECIAL_OFFSETS) & WORD),
                (rng.choice(("jt", "jf")), rng.choice((1, 2, 3, 255))),
            ]
        )
        program[pc] = program[pc]._replace(**{field: value})
    return program


def scratch_maze(rng):
    """Stores and loads of two words among jumps and returns, which only the rule about M[] can refuse."""
    size, codes = rng.randint(2, 8), (ST, ST, STX, LD_M, LDX_M, JA, 0x15, 0x15, RET)
    program = [_sound(rng, rng.choice(codes), size - 1 - pc, ()) for pc in range(size)]
    return [each._replace(k=each.k & 1) if each.code in SCRATCH else each for each in program] + [op(RET_A)]


def every_code(last=False):
    """Each code up to 0x1ff and a few above, with operands that suit most; as the last instruction or before it."""
    for code in (*range(0x200), 0x8006, 0xFF20, 0xFFFF):
        for k in (0, 1, 4, 16, 32):
            yield [op(ST, k & 15), op(code, k), *([] if last else [op(RET, 0)] * 2)]
