import pytest

from bpfdbg.ebpf.integers import fits_in, to_signed, to_unsigned


@pytest.mark.parametrize("size", [1, 2, 4, 8])
def test_a_number_is_read_as_its_low_bytes_are(size, rng):
    half = 1 << (8 * size - 1)
    for number in [0, -1, half - 1, half, -half, -half - 1, *(rng.randint(-(2**70), 2**70) for _ in range(100))]:
        low = number.to_bytes(16, "little", signed=True)[:size]
        assert to_signed(number, 8 * size) == int.from_bytes(low, "little", signed=True)
        assert to_unsigned(number, 8 * size) == int.from_bytes(low, "little")


def test_a_number_fits_if_it_does_so_signed_or_unsigned():
    assert [number for number in range(-300, 300) if fits_in(number, 8)] == list(range(-128, 256))
    assert [number for number in range(-3, 3) if fits_in(number, 1)] == [-1, 0, 1]
