"""A rejection is put down to its real cause, and the remedy makes the program load."""

import functools
from pathlib import Path

import pytest

from bpfdbg.ebpf.forms.reading import read_program
from bpfdbg.ebpf.objects.reader import read_object
from bpfdbg.ebpf.verifier.check import check
from bpfdbg.ebpf.verifier.findings import Cause
from clang import compiled, linked, object_file
from kernel_ebpf import KernelObject
from verifier_programs import (
    COMPILERS,
    MAPS,
    checked_with_witnesses,
    fault_finder,
    programs_in,
    require_modelled_kernel,
)

MISTAKES = (Path(__file__).parent / "mistakes.c").read_text()


def reports(*options, clang="clang"):
    content = compiled(MISTAKES, *options, clang=clang)
    programs = {name: read_object(content, "mistakes.o", name) for name in programs_in(content)}
    return {name: checked_with_witnesses(program, program.type) for name, program in programs.items()}


@functools.cache
def finding(name):
    program = linked(MISTAKES, name)
    return checked_with_witnesses(program, program.type).findings[0]


def text_at(place):
    return MISTAKES.splitlines()[place.line - 1]


@pytest.mark.parametrize(("clang", "cpu"), COMPILERS)
def test_each_mistake_gets_its_own_id(clang, cpu):
    found = {name: report.findings and report.findings[0].id for name, report in reports(cpu, clang=clang).items()}
    assert found == {name: name.partition("__")[0].replace("_", "-") for name in found}
    assert set(found.values()) == set(Cause) - {Cause.BAD_FLOW}


def test_each_remedy_is_accepted():
    assert {report.verdict for report in reports("-DFIXED").values()} == {"accepted"}


def test_the_kernel_rejects_each_mistake_and_loads_each_remedy():
    require_modelled_kernel()
    path = object_file(MISTAKES)
    for name in programs_in(compiled(MISTAKES)):
        with KernelObject(path, name) as kernel:
            assert not kernel.accepted and kernel.log, name
    with KernelObject(object_file(MISTAKES, "-DFIXED")) as kernel:
        assert kernel.accepted, kernel.log


def test_a_short_test_is_named_with_its_shortfall():
    short = finding("short_test__by_two")
    assert "bytes 36 to 37" in short.message and "2 bytes short" in short.message
    assert "data + 36 > data_end" in text_at(short.related[0])
    assert "(data + 36)" in text_at(short)
    assert "if (data + 38 > data_end)" in short.remedy


@pytest.mark.parametrize(
    ("name", "note", "source"),
    [
        ("short_test__after_options", "the offset comes from the packet", "ip->ihl * 4"),
        ("short_test__of_the_length", "whole length", "skb->len < 34"),
        ("short_test__of_a_difference", "compares numbers", "data_end - data < 34"),
        ("short_test__before_a_move", "may move the packet", "bpf_xdp_adjust_head"),
        ("other_register__read_again", "read again", "volatile struct xdp_md"),
        ("offset_too_wide__sixteen_bits", "0 to 65,535", "tot_len"),
        ("stale_pointer__header", "stale", "bpf_l3_csum_replace"),
        ("null_map_value__untested", "may be null", "bpf_map_lookup_elem"),
        ("map_value_range__off_by_one", "does not bound the index", "index > 16"),
        ("map_value_range__a_remainder", "remainder", "% 13"),
        ("map_value_range__in_a_global_function", "argument of a global function", "cells[index]"),
        ("bad_length__zero", "ctx->len", "skb->len & 31"),
        ("leaked_reference__early_return", "acquires", "bpf_ringbuf_reserve"),
        ("too_complex__long_loop", "the loop's test", "i < 20000"),
    ],
)
def test_the_places_that_led_to_it_are_named(name, note, source):
    [place] = [place for place in finding(name).related if note in place.note]
    assert source in text_at(place)


def test_the_remedy_for_an_index_has_the_real_limit():
    assert "index >= 16" in finding("map_value_range__off_by_one").remedy


@pytest.mark.parametrize(
    "name",
    [
        "short_test__by_two",
        "short_test__after_options",
        "short_test__before_a_move",
        "short_test__in_a_loop",
        "offset_too_wide__negative",
        "null_map_value__tested_in_vain",
        "map_value_range__off_by_one",
        "stack_range__index",
        "bad_length__too_long",
    ],
)
def test_a_real_bug_comes_with_a_packet(name):
    program, found = linked(MISTAKES, name), finding(name)
    assert fault_finder(program, program.type)(found.witness) == found.pc
    assert found.judgement.startswith("a real bug")


@pytest.mark.parametrize(
    "name",
    ["other_register__worked_out_twice", "other_register__read_again", "offset_too_wide__sixteen_bits"],
)
def test_a_safe_program_is_called_so(name):
    assert finding(name).witness is None
    assert finding(name).judgement.startswith("safe")


def test_a_packet_that_no_run_confirms_is_no_witness():
    program = linked(MISTAKES, "short_test__by_two")
    assert check(program, "xdp", fault_at=lambda packet: None).findings[0].witness is None


def test_mistakes_on_other_paths_follow_the_first():
    source = """#include "frames.h"
        SEC("xdp") int two(struct xdp_md *ctx) {
            if (ctx->rx_queue_index)
                return *(__u8 *)START(ctx);
            return bpf_skb_pull_data(ctx, 0);
        }"""
    findings = check(linked(source), "xdp").findings
    assert {(each.id, each.line) for each in findings} == {("short-test", 4), ("not-offered", 5)}


def read_twice(first_read, between, second_read):
    """Tests the packet at an offset, and uses it at that offset read anew. r7 is the packet, of 64 bytes or more."""
    text = f"""r6 = r1; r7 = *(u32 *)(r6 + 76); r8 = *(u32 *)(r6 + 80); r9 = *(u32 *)(r6 + 8)
        r2 = r7; r2 += 64; if r2 > r8 goto out
        {first_read}; r3 &= 255; r2 = r7; r2 += r3; r2 += 1; if r2 > r8 goto out
        {between}
        {second_read}; r3 &= 255; r7 += r3; r0 = *(u8 *)(r7 + 0)
        out: r0 = 0; exit"""
    return check(read_program(text.replace(";", "\n"))._replace(maps=MAPS), "tc").findings[0]


@pytest.mark.parametrize(
    ("read", "between", "is_safe"),
    [
        ("r3 = *(u8 *)(r7 + 14)", "*(u8 *)(r7 + 15) = r9", True),
        ("r3 = *(u8 *)(r7 + 14)", "*(u16 *)(r7 + 13) = r9", False),
        ("r3 = *(u32 *)(r6 + 48)", "*(u32 *)(r6 + 52) = r9", True),
        ("r3 = *(u32 *)(r6 + 48)", "*(u32 *)(r6 + 48) = r9", False),
        ("r3 = *(u32 *)(r6 + 68)", "r1 = r6; r2 = r9; call 48", False),
    ],
)
def test_an_offset_that_may_change_after_its_test_is_not_called_safe(read, between, is_safe):
    found = read_twice(read, between, read)
    assert found.id == "other-register"
    assert found.judgement.startswith("safe") == is_safe


@pytest.mark.parametrize(
    "change",
    ["lock *(u64 *)(r10 - 8) += r9", "r1 = map[fd:6]; r2 = r10; r2 += -8; call 88"],
    ids=["atomic", "helper"],
)
def test_nor_is_one_that_changes_on_the_stack(change):
    saving = "r3 = *(u8 *)(r7 + 14); *(u64 *)(r10 - 8) = r3"
    assert not read_twice(saving, change, "r3 = *(u64 *)(r10 - 8)").judgement.startswith("safe")


def test_nor_is_one_that_was_tested_after_a_subtraction_in_32_bits():
    text = """r7 = *(u32 *)(r1 + 0); r8 = *(u32 *)(r1 + 4); r9 = *(u32 *)(r1 + 16); r9 &= 255; r9 += 8
        w3 = -4; w3 += w9; r2 = r7; r2 += r3; if r2 > r8 goto out
        r7 += r9; r0 = *(u8 *)(r7 + 0)
        out: r0 = 0; exit"""
    found = check(read_program(text.replace(";", "\n")), "xdp").findings[0]
    assert "falls 5 bytes short" in found.message


def test_a_global_function_is_not_blamed_for_its_own_stack():
    source = """#include "frames.h"
        __noinline int pick(void) { volatile char row[8] = {}; return row[bpf_get_prandom_u32() & 63]; }
        SEC("xdp") int f(struct xdp_md *ctx) { return pick(); }"""
    found = check(linked(source), "xdp").findings[0]
    assert found.id == "stack-range"
    assert "static" not in found.remedy
