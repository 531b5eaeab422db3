"""What clang, llvm-mc, llvm-objdump, bpftool and the verifier really print gives the program that they were given."""

import platform
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from bpfdbg.ebpf.engine.fields import SK_BUFF, XDP_MD
from bpfdbg.ebpf.forms.disassembly import instruction_text, write_assembly
from bpfdbg.ebpf.forms.macros import CONSTANTS
from bpfdbg.ebpf.forms.reading import read_program
from bpfdbg.ebpf.instructions import CALL, OPS, WIDE_LOAD, Instruction, Kind, Wide, encode, starts
from bpfdbg.errors import BpfdbgError
from clang import CLANG, SAMPLES, linked, need_clang, object_file
from kernel_ebpf import KernelObject, KernelProgram

CALLS = """
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>
struct {
    __uint(type, BPF_MAP_TYPE_HASH); __uint(max_entries, 4); __type(key, int); __type(value, long);
} m SEC(".maps");
int base = 3;
long turns;
static const volatile int unused = 1, factor = 4;
static __noinline int scale(int a) { return a * factor + base + unused; }
static int turn(int index, void *context) { turns++; return 0; }
SEC("xdp") int first(struct xdp_md *c) {
    int length = c->data_end - c->data;
    long *value = bpf_map_lookup_elem(&m, &length);
    if (!value) return scale(length);
    __sync_fetch_and_add(value, 1);
    bpf_loop(3, turn, 0, 0);
    bpf_printk("a \\"#%d\\"; /* \\n", length);
    return 2;
}
SEC("xdp") int second(struct xdp_md *c) { return scale(c->rx_queue_index); }
char licence[] SEC("license") = "GPL";
"""
OLD_STYLE = """
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>
static struct { unsigned type, key, value, entries, flags; }
    one SEC("maps") = {1, 4, 8, 16}, two SEC("maps") = {2, 4, 8, 2};
struct pair { int a, b; } __attribute__((preserve_access_index));
static char flag, text[64];
static long total;
SEC("classifier/in") int old(struct __sk_buff *c) {
    int key = c->len;
    struct pair *pair = bpf_map_lookup_elem(flag++ ? &one : &two, &key);
    asm volatile("if %0 > 3 goto l0_%=; %0 = 1; l0_%=:" : "+r"(key));
    return pair ? (total += pair->b) + text[key & 63]++ : bpf_trace_printk("\\xff\\1", 3);
}
char licence[] SEC("license") = "GPL";
"""
PROGRAMS = [("firewall.c", "firewall"), ("nat.c", "careless"), (CALLS, "first")]
COMPILERS = [("clang-14", "-mcpu=v1"), ("clang-14", "-mcpu=v3"), ("clang-19", "-mcpu=v2"), ("clang-19", "-mcpu=v4")]
each_program = pytest.mark.parametrize(("source", "name"), PROGRAMS, ids=[name for _, name in PROGRAMS])


def tool(name, *arguments, text=None):
    if not shutil.which(name):
        pytest.skip(f"{name} is not installed")
    return subprocess.run([name, *arguments], input=text, capture_output=True, text=True, check=True).stdout


def assembly_of(source, clang, *options):
    need_clang(clang)
    text = (SAMPLES / source).read_text() if source.endswith(".c") else source
    includes = [f"-I{SAMPLES}", f"-I/usr/include/{platform.machine()}-linux-gnu"]
    return tool(clang, "-O2", "-target", "bpf", *includes, *options, "-S", "-o", "-", "-x", "c", "-", text=text)


def without_descriptors(program):
    """Each reader numbers maps in its own way, and only an object or assembly knows where a variable lies."""
    slots = list(program.instructions)
    for pc in starts(slots):
        if slots[pc].code == WIDE_LOAD and slots[pc].src in (Wide.MAP, Wide.MAP_VALUE):
            slots[pc : pc + 2] = [slots[pc]._replace(immediate=0), Instruction(0)]
    return slots


def data_named(program):
    for pc in starts(program.instructions):
        slot = program.instructions[pc]
        if slot.code == WIDE_LOAD and slot.src in (Wide.MAP, Wide.MAP_VALUE):
            spec = program.maps[slot.immediate]
            yield spec[:5], spec.contents, spec.read_only, program.instructions[pc + 1].immediate


@each_program
@pytest.mark.parametrize(("clang", "cpu"), COMPILERS)
def test_clangs_assembly_is_its_object(source, name, clang, cpu):
    expected = linked(source, name, cpu, clang=clang)
    warnings = []
    program = read_program(assembly_of(source, clang, cpu, "-g"), warn=warnings.append, name=name)
    assert without_descriptors(program) == without_descriptors(expected)
    assert list(data_named(program)) == list(data_named(expected))
    assert [each[:3] for each in program.functions] == [each[:3] for each in expected.functions]
    assert (program.type, program.licence, warnings) == (expected.type, expected.licence, [])
    assert {pc: line[1:3] for pc, line in program.lines.items()} == {
        pc: line[1:3] for pc, line in expected.lines.items()
    }


@pytest.mark.parametrize("clang", ["clang-14", "clang-19"])
def test_old_maps_static_variables_and_co_re(clang):
    expected = linked(OLD_STYLE, clang=clang)
    program = read_program(assembly_of(OLD_STYLE, clang, "-g"))
    assert without_descriptors(program) == without_descriptors(expected)
    assert list(data_named(program)) == list(data_named(expected))
    warnings = []
    listed = read_program(tool("llvm-objdump-19", "-dr", object_file(OLD_STYLE, clang=clang)), warn=warnings.append)
    assert without_descriptors(listed) == without_descriptors(expected)
    assert "CO-RE" in warnings[0]


def test_the_constants_and_contexts_are_those_of_the_headers():
    need_clang()
    absent = r"R\d|BPF_REG_\D|MAX_BPF|.*_(MIN|MAX)$"  # the kernel keeps these to itself
    facts = [(name, value) for name, value in CONSTANTS.items() if not re.match(absent, name)]
    for layout in (XDP_MD, SK_BUFF):
        for member in layout.members:
            offset = f"offsetof(struct {layout.name}, {member.name})"
            facts.append((offset, read_program(f"BPF_MOV64_IMM(R0, {offset})").instructions[0].immediate))
    header = Path("/usr/include/linux/bpf.h").read_text()
    known = [(name, value) for name, value in facts if "FUNC" not in name and re.findall(r"\w+", name)[-1] in header]
    assert len(known) > 90
    text = "#include <stddef.h>\n#include <linux/bpf.h>\n"
    text += "".join(f'_Static_assert({name} == {value}, "");\n' for name, value in known)
    assembly_of(text, CLANG)


def test_assembly_without_btf_asks_for_its_maps_and_for_a_choice():
    text = assembly_of(CALLS, "clang-14")
    with pytest.raises(BpfdbgError, match=r"2 programs.*first, second"):
        read_program(text)
    warnings = []
    read_program(text, warn=warnings.append, name="first")
    assert "declare m as 1" in warnings[0]


@each_program
@pytest.mark.parametrize("objdump", ["llvm-objdump-14", "llvm-objdump-19"])
@pytest.mark.parametrize("options", ["-dr", "-Slr", "-dr --no-show-raw-insn"])
def test_a_listing_with_relocations_is_its_object(source, name, objdump, options):
    listing = tool(objdump, *options.split(), object_file(source, "-mcpu=v3"))
    program = read_program(f"$ {objdump} {options} program.o\n{listing}$ \n", name=name)
    expected = linked(source, name, "-mcpu=v3")
    assert without_descriptors(program) == without_descriptors(expected)
    assert [each[:3] for each in program.functions] == [each[:3] for each in expected.functions]
    assert program.type == expected.type
    assert bool(program.lines) == ("l" in options)


def test_a_listing_without_relocations_says_what_it_lacks():
    warnings = []
    program = read_program(tool("llvm-objdump-14", "-d", object_file("firewall.c")), warn=warnings.append)
    assert [function.name for function in program.functions] == ["firewall", "tally"]
    assert "-dr" in warnings[0]
    with pytest.raises(BpfdbgError, match="which function this calls"):
        read_program(tool("llvm-objdump-14", "-d", object_file(CALLS)), name="first")


def test_a_big_endian_listing_is_refused():
    with pytest.raises(BpfdbgError, match="big-endian"):
        read_program(tool("llvm-objdump-14", "-d", object_file("count.c", "-target", "bpfeb")))


def every_row():
    """An instruction of each row that Linux takes, given r1 and r2 as numbers, r6 as the context and some stack."""
    for op in OPS:
        plain = Instruction(op.code, 1, 2 if op.from_register else 0, op.offset or 0, op.immediate or 0)
        if op.kind in (Kind.COMPUTE, Kind.BRANCH) and not op.from_register and op.operator != "neg":
            yield plain._replace(immediate=7 if op.operator in ("<<", ">>") else -7)
        elif op.kind in (Kind.COMPUTE, Kind.BRANCH, Kind.SWAP):
            yield plain
        elif op.kind is Kind.LOAD:
            yield plain._replace(src=10, offset=-8)
        elif op.kind in (Kind.STORE, Kind.ATOMIC):
            yield plain._replace(dst=10, offset=-8, immediate=plain.immediate if op.from_register else -7)
        elif op.kind in (Kind.JUMP, Kind.MAY_JUMP, Kind.PACKET_LOAD):
            yield plain._replace(dst=0)


@pytest.mark.parametrize("cpu", ["v1", "v4"])
def test_llvm_spells_every_row_as_we_read_it(cpu):
    slots = tuple(each for each in every_row() if cpu == "v4" or each.code != 0xC3)
    digits = " ".join(map(hex, encode(slots)))
    assert read_program(tool("llvm-mc-19", "-disassemble", "-triple=bpfel", f"-mcpu={cpu}", text=digits))[0] == slots


def test_llvm_reads_every_row_as_we_spell_it():
    slots = [each for each in every_row() if not (each.op.kind is Kind.PACKET_LOAD and each.op.from_register)]
    text = "\n".join(instruction_text([each]) for each in slots)
    shown = tool("llvm-mc-19", "-show-encoding", "-triple=bpfel", "-mcpu=v4", text=text)
    assert read_program(",".join(re.findall(r"encoding: \[(.*)\]", shown)))[0] == tuple(slots)


def test_the_verifier_spells_every_row_as_we_read_it():
    before = read_program("r6 = r1; *(u64 *)(r10 - 8) = 0; call 7; r1 = r0; r2 = r0").instructions
    after = read_program("r0 = 0x123456789 ll; exit").instructions
    for row in every_row():
        slots = (*before, row, *after)
        with KernelProgram(slots, "tc", log_level=2) as loaded:
            if loaded.accepted or row.code != 0xE5:  # may_goto came with Linux 6.9
                assert read_program(loaded.log).instructions == slots, loaded.log


@each_program
def test_the_log_of_a_whole_program_is_that_program(source, name):
    expected = linked(source, name)
    with KernelObject(object_file(source), name, log_level=2) as loaded:
        program = read_program("".join(f"> {row}\n" for row in loaded.log.splitlines()))
    assert without_descriptors(program) == without_descriptors(expected)
    assert program.type == expected.type
    assert [function.start for function in program.functions] == [function.start for function in expected.functions]


def test_the_log_of_a_rejected_program_says_what_it_lacks():
    expected = linked("rejected.c", "short_test").instructions
    warnings = []
    with KernelObject(object_file("rejected.c"), "short_test") as loaded:
        slots = read_program(loaded.log, warn=warnings.append).instructions
    missing = [pc for pc, slot in enumerate(slots) if slot != expected[pc]]
    assert {slots[pc] for pc in missing} == {Instruction(0)}
    assert f"lacks instructions {missing[0]} to {missing[-1]}" in warnings[0]


def kernel_id(loaded, name):
    facts = Path(f"/proc/self/fdinfo/{loaded.descriptor(name)}").read_text()
    return re.search(r"prog_id:\s*(\d+)", facts)[1]


def test_bpftools_listing_is_the_same_with_and_without_its_extras():
    with KernelObject(object_file(CALLS), "first") as loaded:
        number = kernel_id(loaded, "first")
        texts = [
            tool("bpftool", "prog", "dump", "xlated", "id", number, *more) for more in ([], ["opcodes"], ["linum"])
        ]
    warnings = []
    plain, with_bytes, with_lines = (read_program(text, warn=warnings.append) for text in texts)
    assert plain.instructions == with_bytes.instructions == with_lines.instructions
    assert [function.name for function in plain.functions] == ["first", "scale", "turn"]
    assert Instruction(CALL, immediate=6) in plain.instructions
    assert plain.type == "xdp"
    assert "int length" in CALLS.split("\n")[with_lines.lines[0].number - 1]
    assert ["rewritten" in warning for warning in warnings] == [True] * 3


@pytest.mark.parametrize("options", [["-j"], ["-j", "opcodes"], ["-p", "linum"]], ids=" ".join)
def test_bpftools_json_is_the_same_program_as_its_text(options):
    style, *more = options
    with KernelObject(object_file(CALLS), "first") as loaded:
        number = kernel_id(loaded, "first")
        text = read_program(tool("bpftool", "prog", "dump", "xlated", "id", number, *more))
        dumped = tool("bpftool", style, "prog", "dump", "xlated", "id", number, *more)
    program = read_program(f"[root@host ~]# bpftool {style} prog dump xlated id {number}\n{dumped}\n$ ")
    assert (program.instructions, program.functions, program.type) == (text.instructions, text.functions, text.type)
    assert program.lines.get(0) == text.lines.get(0)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ('[{"disasm":"(95) exit"},{"dis', "cut off"),
        ('{"disasm":"(95) exit"}]', "start of this JSON"),
        ('[{"disasm":"(95) exit","opcodes":{"code":149}}]', "not as bpftool writes"),
        ('[{"disasm":"(b7) exit"}]', "not the code"),
        ('[{"id":1,"insns":[{"disasm":"(b7) r0 = 0"},{"disasm":"(95) exit"}]}]', "one program"),
    ],
)
def test_damaged_json_from_bpftool_is_refused(text, problem):
    with pytest.raises(BpfdbgError, match=problem):
        read_program(text)


@pytest.mark.parametrize(("source", "name"), [("chain.c", "dispatch"), (CALLS, "first")], ids=["chain", "calls"])
def test_an_objects_dump_loads_back(source, name):
    program = linked(source, name)
    again = read_program(write_assembly(program))
    assert (again.instructions, again.entries, again.type) == (program.instructions, program.entries, program.type)
    assert again.maps == {key: spec._replace(key_type=None, value_type=None) for key, spec in program.maps.items()}
