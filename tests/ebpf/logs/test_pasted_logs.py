"""Logs in the notations of older kernels, and in the wrappings of loaders."""

import json

import pytest

from bpfdbg.ebpf.logs import explain_log
from bpfdbg.errors import BpfdbgError

START = """0: (bf) r6 = r1
1: (61) r8 = *(u32 *)(r6 +80)
2: (61) r7 = *(u32 *)(r6 +76)
3: (bf) r2 = r7
4: (07) r2 += 34
; if (data + 34 > data_end)
5: (2d) if r2 > r8 goto pc+20
"""
TESTED_4_9 = " R1=ctx R2=pkt(id=0,off=34,r=34) R6=ctx R7=pkt(id=0,off=0,r=34) R8=pkt_end R10=fp\n"
TESTED_5_4 = (
    " R2_w=pkt(id=0,off=34,r=34,imm=0) R6_w=ctx(id=0,off=0,imm=0) R7_w=pkt(id=0,off=0,r=34,imm=0)"
    " R8_w=pkt_end(id=0,off=0,imm=0) R10=fp0\n"
)
SHORT = """; port = tcp->dest;
6: (69) r1 = *(u16 *)(r7 +36)
invalid access to packet, off=36 size=2, R7(id=0,off=0,r=34)
R7 offset is outside of the packet
processed 7 insns (limit 1000000) max_states_per_insn 0 total_states 0 peak_states 0 mark_read 0
"""
STALE = """6: (b7) r2 = 0
7: (85) call 39
8: (71) r1 = *(u8 *)(r7 +23)
R7 invalid mem access 'inv'
"""
WIDE = """6: (69) r3 = *(u16 *)(r7 +16)
7: (0f) r7 += r3
last_idx 7 first_idx 0
regs=8 stack=0 before 6: (69) r3 = *(u16 *)(r7 +16)
 R3_rw=invP(id=0) R7_r=pkt(id=0,off=0,r=34,imm=0) R10=fp0
parent didn't have regs=8 stack=0 marks
8: (bf) r2 = r7
9: (07) r2 += 2
10: (3d) if r8 >= r2 goto pc+2
 R2_w=pkt(id=1,off=2,r=0,umax_value=65535,var_off=(0x0; 0xffff)) R8=pkt_end(id=0,off=0,imm=0) R10=fp0
11: (b7) r0 = 0
12: (95) exit

from 10 to 13: R2=pkt(id=1,off=2,r=0,umax_value=65535,var_off=(0x0; 0xffff)) R8=pkt_end(id=0,off=0,imm=0) R10=fp0
13: (71) r1 = *(u8 *)(r7 +1)
invalid access to packet, off=1 size=1, R7(id=1,off=0,r=0)
R7 offset is outside of the packet
"""
OTHER = """6: (71) r3 = *(u8 *)(r7 +14)
7: (bf) r2 = r7
8: (0f) r2 += r3
9: (07) r2 += 4
10: (2d) if r2 > r8 goto pc+9
 R2_w=pkt(id=1,off=4,r=4,umax_value=255,var_off=(0x0; 0xff)) R8=pkt_end(id=0,off=0,imm=0) R10=fp0
11: (71) r4 = *(u8 *)(r7 +14)
12: (0f) r7 += r4
13: (69) r1 = *(u16 *)(r7 +2)
invalid access to packet, off=2 size=2, R7(id=2,off=0,r=0)
"""
NULL_SIDE = """4: (85) call 1
5: (15) if r0 == 0x0 goto pc+1
 R0=map_value(ks=4,vs=8) R10=fp
6: (95) exit
from 5 to 7: R0=imm0 R10=fp
7: (7a) *(u64 *)(r0 +0) = 1
R0 invalid mem access 'imm'
"""
LOGS = {
    "4.9, short": (START + TESTED_4_9 + SHORT, "short-test", 6, "4 bytes too few"),
    "4.9, stale": (START + TESTED_4_9 + STALE, "stale-pointer", 8, "bpf_skb_pull_data"),
    "4.9, null": (NULL_SIDE, "null-map-value", 7, "found it to be null"),
    "5.4, short": (START + TESTED_5_4 + SHORT, "short-test", 6, "instruction 5 proves only 34"),
    "5.4, stale": (START + TESTED_5_4 + STALE, "stale-pointer", 8, "made at instruction 2"),
    "5.4, wide": (START + TESTED_5_4 + WIDE, "offset-too-wide", 13, "65,537"),
    "5.4, other": (START + TESTED_5_4 + OTHER, "other-register", 13, "same value"),
    "4.19, zero": (
        "9: (85) call bpf_probe_read#4\ninvalid stack type R1 off=-16 access_size=0",
        "bad-length",
        9,
        "be 0",
    ),
    "4.19, padding": (
        "9: (85) call bpf_map_lookup_elem#1\ninvalid indirect read from stack off -8+6 size 8",
        "uninitialised",
        9,
        "byte 6",
    ),
    "4.19, loop": ("back-edge from insn 12 to 4", "unbounded-loop", 12, "5.3"),
}


def each_row(template):
    return lambda log: "".join(template.format(row) + "\n" for row in log.splitlines())


WRAPPINGS = {
    "bare": str,
    "libbpf": lambda log: f"libbpf: prog 'p': -- BEGIN PROG LOAD LOG --\n{log}\n-- END PROG LOAD LOG --\nError: failed",
    "iproute2": lambda log: (
        f"Prog section 'p' rejected: Permission denied (13)!\n - Type: 3\nVerifier analysis:\n{log}"
    ),
    "bcc": lambda log: (
        f"bpf: Failed to load program: Permission denied\n{log}\nHINT: The invalid mem access 'inv' error"
    ),
    "aya": lambda log: f"Error: the BPF_PROG_LOAD syscall failed. Verifier output: {log}\nCaused by:\n  (os error 13)",
    "go": lambda log: "load program: permission denied:\n" + each_row("\t{}")(log),
    "mail": each_row("> > {}"),
    "comment": each_row("// {}"),
    "journal": each_row("Apr 01 10:41:53 box loader[77]: {}"),
    "logrus": each_row('level=warning msg="{}" subsys=loader'),
    "json": lambda log: json.dumps({"level": "error", "error": f"load: {log}"}).replace(">", "\\u003e"),
    "json in json": lambda log: json.dumps({"log": json.dumps({"error": log})}),
    "json rows": lambda log: "\n".join(json.dumps({"log": row + "\n"}) for row in log.splitlines()),
    "html": lambda log: log.replace(">", "&gt;").replace("'", "&#39;").replace("\n", "\r\n"),
    "one row": lambda log: " ".join(row for row in log.splitlines() if not row.startswith(";")),
}


@pytest.mark.parametrize("wrapping", WRAPPINGS)
@pytest.mark.parametrize("name", LOGS)
def test_a_wrapping_changes_nothing(name, wrapping):
    log, cause, pc, words = LOGS[name]
    [finding] = explain_log(WRAPPINGS[wrapping](log))
    assert (finding.id, finding.pc) == (cause, pc)
    assert words in finding.message


def test_source_text_without_numbers_is_kept():
    [finding] = explain_log(START + TESTED_5_4 + SHORT)
    assert (finding.line, finding.source) == (None, "port = tcp->dest;")
    assert finding.related[-1].source == "if (data + 34 > data_end)"


def test_gos_one_row_has_the_last_instruction_or_says_what_it_cannot_tell():
    start = "field P: program p: load program: permission denied: "
    [null] = explain_log(
        start + "29: (69) r5 = *(u16 *)(r1 +36): R1 invalid mem access 'map_value_or_null' (47 line(s) omitted)"
    )
    assert (null.id, null.pc) == ("null-map-value", 29)
    [packet] = explain_log(
        start + "invalid access to packet, off=2 size=2, R7(id=2,off=0,r=0): R7 offset is outside of the packet"
    )
    assert all(word in packet.message for word in ("short-test", "other-register", "offset-too-wide", "paste"))


def test_a_summary_and_its_log_are_one_finding_and_two_programs_are_two():
    short = START + TESTED_5_4 + SHORT
    summary = "load program: permission denied: invalid access to packet, off=36 size=2, R7(id=0,off=0,r=34)\n"
    findings = explain_log(summary + short + START + TESTED_5_4 + STALE)
    assert [(finding.id, finding.pc) for finding in findings] == [("short-test", 6), ("stale-pointer", 8)]


def test_rejections_past_the_limit_are_counted():
    said = []
    log = "".join(f"{pc}: (bf) r0 = r2\nR2 !read_ok\n" for pc in range(25))
    assert len(explain_log(log, said.append)) == 20
    assert "25 rejections" in said[0]


def test_an_unknown_message_above_the_summary_is_not_taken_for_success():
    [finding] = explain_log("some new rule is broken\nprocessed 21 insns (limit 1000000)")
    assert "some new rule is broken" in finding.message
    assert explain_log("-- BEGIN PROG LOAD LOG --\nprocessed 21 insns (limit 1000000)") == []


def test_a_message_in_a_source_line_is_no_complaint():
    assert explain_log("; return 0; // R1 !read_ok\n0: (b7) r0 = 0\n1: (95) exit\nprocessed 2 insns") == []


@pytest.mark.parametrize(
    "text",
    [
        "libbpf: Error in bpf_object__probe_loading():Operation not permitted(1). Couldn't load trivial BPF program.",
        "libbpf: map 'flows': failed to create: Invalid argument(-22)",
        "0: (b7) r0 = 0\n1: (95) exit\nprocessed 2 insns\nlibbpf: prog 'p': failed to attach to xdp: Device busy",
    ],
)
def test_a_loaders_own_failure_is_said_to_be_so(text):
    [finding] = explain_log(text)
    assert finding.id == "other"
    assert "not the verifier's" in finding.message


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no verifier's log"),
        ("int main(void) {}", "no verifier's log"),
        (START, "ends before"),
        ("libbpf: failed to load object 'a.o'", "log is not there"),
    ],
)
def test_a_text_with_no_verdict_is_refused(text, words):
    with pytest.raises(BpfdbgError, match=words):
        explain_log(text)


def test_a_shuffled_log_is_explained_or_refused(rng):
    rows = [row for log, *_ in LOGS.values() for row in log.splitlines()]
    explained = 0
    for _ in range(1000):
        chosen = [row[: rng.choice([999, 999, rng.randrange(60)])] for row in rng.choices(rows, k=rng.randint(1, 20))]
        try:
            findings = explain_log("\n".join(chosen))
        except BpfdbgError:
            continue
        explained += 1
        assert all(finding.message and finding.remedy for finding in findings)
    assert explained > 500
