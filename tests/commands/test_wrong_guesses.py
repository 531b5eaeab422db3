"""What newcomers type from the habits of other tools gets an error that says what to type, and that works."""

import re
import shlex
import shutil

import pytest

from bpfdbg.commands.guesses import REMEDIES
from bpfdbg.commands.registry import find, heads
from clang import object_file
from driver import ROOT, invoke
from terminal import Terminal


@pytest.fixture(autouse=True)
def examples(home):
    shutil.copytree(ROOT / "pcaps", home, dirs_exist_ok=True)
    (home / "dump.txt").write_text("0000  02 00 00 00 00 02 02 00 00 00 00 01 08 06\n")


@pytest.fixture
def firewall(bpf):
    bpf("load pcap office.pcap", "load bpf firewall.o", "breakpoint :69", "run")
    return bpf


@pytest.mark.parametrize(
    ("file", "kind"),
    [
        ("office.pcap", "pcap"),
        ("two-links.pcapng", "pcap"),
        ("dns.bpf", "bpf"),
        ("firewall.o", "bpf"),
        ("sandbox.c", "bpf"),
        ("container.strace", "syscalls"),
        ("container.audit", "syscalls"),
        ("dump.txt", "hex"),
    ],
)
def test_a_file_without_its_kind_is_told_its_command(bpf, file, kind):
    assert bpf.error(f"load {file}").endswith(f"type `load {kind} {file}`")
    bpf(f"load {kind} {file}")


def test_every_command_that_a_remedy_names_exists(bpf):
    for kind, remedies in REMEDIES.items():
        for remedy in remedies.values():
            for line in re.findall("`(.*?)`", remedy):
                if kind != "verdict" or " " in line:
                    find(bpf.debugger, line)
    assert not set(REMEDIES["command"]) & set(heads())


@pytest.mark.parametrize(
    ("typed", "remedy"),
    [
        ("load seccomp container.json", "`load bpf FILE`"),
        ("load pcap container.strace", "`load syscalls`"),
        ("load syscall container.strace", "`load syscalls FILE`"),
        ("load bpf firewall.o firewall", "firewall.o:firewall"),
        ("diff udp port 53", "`diff expr`"),
        ("info maps", "`maps`"),
        ("regs", "`info registers`"),
        ("packets drop", "`fail`"),
        ("why drop", "must be a whole number"),
        ("map flows 17", "`print flows[KEY]`"),
        ("map flows update 1 2", "`map MAP set KEY VALUE`"),
        ("map dump flows", "`map flows`"),
        ("watch flow", "no local or member; `display EXPR`"),
        ("watch ip->ttl", "no local or member; `display EXPR`"),
        ("watch seen", "no local or member; `display EXPR`"),
        ("watch tcp.dport", "a field; `watch [k:n]`"),
        ("watch qouta", "did you mean 'quota'?"),
        ("watch flows", "did you mean 'map flows'?"),
        ("print tcp.dstport", "did you mean 'tcp.dport'?"),
        ("print udp.source", "did you mean 'udp.sport'?"),
        ("print ipv6.addr", "did you mean 'ip6.src' or 'ip6.dst'?"),
        ("print ctx->data", "optimised out; try a line that uses it"),
        ("expect pass == 1", "did you mean 'passes'?"),
    ],
)
def test_a_wrong_guess_is_told_the_right_one(firewall, typed, remedy):
    assert remedy in firewall.error(typed)


def test_why_with_a_calls_arguments_is_told_to_load_the_call(bpf):
    error = bpf.error("load bpf sandbox.c", "load syscalls x86_64", "why ioctl 0 0x5413")
    assert "`load syscall ioctl 0 0x5413` and then `why`" in error


def test_an_entry_is_watched_as_it_is_printed_and_may_name_constants(firewall):
    firewall("delete", "watch flows[{source=192.0.2.10, port=htons(22), protocol=IPPROTO_TCP}]")
    assert [firewall.place("reverse")[0] for _ in range(2)] == [11, 9]


def test_help_on_a_subject_lists_the_commands_that_mention_it(bpf):
    text = bpf("help seccomp")["text"]
    assert "policy" in text and "load syscall" in text and "load pcap" not in text
    assert "unknown command 'xyzzy'" in bpf.error("help xyzzy")


def test_a_seccomp_filter_is_not_listed_with_the_fields_of_a_packet(bpf):
    text = bpf("load bpf sandbox.c", "disassemble -v")["text"]
    assert "arch" in text.splitlines()[0] and "eth." not in text


@pytest.mark.parametrize(
    ("typed", "status", "remedy"),
    [
        ("firewall.c", 1, "is a program: give it with -f"),
        ("firewall.o", 1, "is a program: give it with -f"),
        ("container.strace", 1, "give it with -c 'load syscalls FILE'"),
        ("-r office.pcap udp port 53", 2, "-e 'udp port 53'"),
        ("-r office.pcap 'udp port 53'", 1, "-e 'udp port 53'"),
        ("-r office.pcap -e udp port 53", 1, "-e 'udp port 53'"),
        ("-i any -e tcp", 1, "--interface any"),
        ("-e tcp -w out.pcap", 2, "'save pass FILE'"),
        ("check firewall.c", 2, "-c check"),
        ("help", 1, "--help"),
    ],
)
def test_a_command_line_for_another_tool_gets_the_remedy(typed, status, remedy):
    done = invoke(*shlex.split(typed))
    assert (done.returncode, done.stdout) == (status, b"")
    assert remedy in done.stderr.decode()


def test_a_script_that_starts_with_mistakes_still_runs(home):
    (home / "script").write_text("oops\nagain\nand again\nload bpf 1,6 0 0 1\nprint 42\n")
    done = invoke("script")
    assert done.returncode == 1 and b"42 (0x2a)" in done.stdout


def test_a_terminal_folds_a_long_comment_between_words_and_tells_a_line_from_an_instruction(home):
    comment = " ".join(f"word{number}" for number in range(30))
    (home / "long.bpf").write_text(f"ldh [12] ; {comment}\nret a\n")
    terminal = Terminal("-f", "long.bpf").enter("disassemble", "word29")
    rows = [line for line in terminal.lines if "word" in line]
    assert len({row.index(";") for row in rows}) == 1
    assert " ".join(row.partition("; ")[2] for row in rows) == comment
    terminal.enter("load bpf firewall.o", "instructions").enter(
        "break 46", "at firewall.c:69; line 46 is written `:46`"
    )
    terminal.leave()


def test_a_terminal_folds_source_lines_between_words():
    terminal = Terminal("-f", "firewall.o", columns=50).enter("list 69,69", "flow.port")
    assert any("bpf_ntohs(flow.port));" in line for line in terminal.lines)
    terminal.leave()


def test_a_plain_key_that_may_be_an_address_is_also_shown_as_one(bpf):
    declared = "__uint(type, BPF_MAP_TYPE_HASH); __uint(max_entries, 4); __type(key, __u32); __type(value, int);"
    code = 'SEC("xdp") int f(void *ctx) { int key = 0; return !bpf_map_lookup_elem(&seen, &key); }'
    path = object_file(f'#include "frames.h"\nstruct {{ {declared} }} seen SEC(".maps");\n{code}')
    bpf(f"load bpf {path}", "map seen set 192.0.2.10 1", "map seen set 80 2")
    assert sorted(bpf.text("map seen").splitlines()) == ["167903424 -> 1  (key as an address: 192.0.2.10)", "80 -> 2"]
