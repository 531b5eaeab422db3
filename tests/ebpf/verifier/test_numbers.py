"""What is known of a number holds for every value that it can have."""

import operator

from bpfdbg.ebpf.instructions import OPPOSITE
from bpfdbg.ebpf.verifier import arithmetic
from bpfdbg.ebpf.verifier.comparisons import assuming, outcome
from bpfdbg.ebpf.verifier.numbers import NARROW, WIDE, BitWidth, settled
from bpfdbg.ebpf.verifier.tnums import ALL, Tnum

EDGES = [0, 1, 2, 31, 32, 127, 128, 255, 2**15, 2**31 - 1, 2**31, 2**32 - 1, 2**32, 2**63 - 1, 2**63, ALL - 127, ALL]
OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "&": operator.and_, "|": operator.or_}
OPERATIONS |= {"^": operator.xor, "<<": operator.lshift, ">>": operator.rshift}
RELATIONS = {"==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt}
RELATIONS |= {">=": operator.ge, "&": operator.and_}


def random_number(rng):
    """A value, and some true knowledge of it."""
    value = rng.choice([rng.choice(EDGES), rng.getrandbits(rng.choice([8, 16, 32, 64]))])
    mask = rng.choice([0, 15, 0xFF0, 2**32 - 1, ALL, rng.getrandbits(64)])

    def around(width):
        bounds = width.unbounded
        low, high = (rng.choice([0, 1, 100, 2**31, 2**64]) for _ in range(2))
        if rng.random() < 0.6:
            bounds = bounds.within_unsigned((value & width.ones) - low, (value & width.ones) + high)
        if rng.random() < 0.6:
            bounds = bounds.within_signed(width.signed(value) - high, width.signed(value) + low)
        return bounds

    return value, settled(Tnum(value & ~mask, mask), around(WIDE), around(NARROW))


def test_the_guides_example_of_known_bits():
    byte = Tnum(0, 0xFF)
    assert byte.or_(Tnum(0x40)) == (0x40, 0xBF)
    assert byte.or_(Tnum(0x40)).plus(Tnum(1)) == (0, 0x1FF)


def test_the_next_member_of_known_bits(rng):
    for _ in range(300):
        mask = rng.getrandbits(8)
        bits, number = Tnum(rng.getrandbits(8) & ~mask, mask), rng.getrandbits(8)
        later = [each for each in range(number + 1, 256) if bits.holds(each)]
        assert bits.next_after(number) == min(later, default=bits.possible)


def test_a_result_lies_inside_what_is_known_of_it(rng):
    for _ in range(4000):
        (left, known_left), (right, known_right) = random_number(rng), random_number(rng)
        name, width = rng.choice(list(OPERATIONS)), rng.choice([WIDE, NARROW])
        signed = name == ">>" and rng.random() < 0.5
        if name in ("<<", ">>"):
            right %= width.bits
            known_right = settled(Tnum(right), WIDE.unbounded, NARROW.unbounded)
        result = OPERATIONS[name](width.signed(left) if signed else left & width.ones, right) & width.ones
        assert arithmetic.computed(name, signed, width, known_left, known_right).holds(result)


def test_so_does_a_number_that_is_cut_extended_or_swapped(rng):
    for _ in range(2000):
        (value, known), size = random_number(rng), rng.choice([1, 2, 4])
        part = BitWidth(8 * size)
        assert arithmetic.truncated(known, size).holds(value & part.ones)
        assert arithmetic.low_half(known).holds(value & NARROW.ones)
        assert arithmetic.sign_extended(known, size, WIDE).holds(part.signed(value))
        assert size == 4 or arithmetic.sign_extended(known, size, NARROW).holds(part.signed(value) & NARROW.ones)
        assert arithmetic.swapped(known, size, True).holds(int.from_bytes(value.to_bytes(8, "little")[:size], "big"))


def test_a_test_never_rules_out_the_values_that_pass_it(rng):
    for _ in range(4000):
        (left, known_left), (right, known_right) = random_number(rng), random_number(rng)
        name, width = rng.choice(list(RELATIONS)), rng.choice([WIDE, NARROW])
        signed = name[0] in "<>" and rng.random() < 0.5
        seen = [width.signed(each) if signed else each & width.ones for each in (left, right)]
        holds = bool(RELATIONS[name](*seen))
        predicted = outcome(name, signed, width, known_left, known_right)
        assert predicted in (None, holds)
        if predicted is None:
            after = assuming(name if holds else OPPOSITE[name], signed, width, known_left, known_right)
            assert after[0].holds(left) and after[1].holds(right)
