import re

import pytest

import frames
from driver import BPFDBG, DNS_FILTER, invoke
from terminal import Terminal

LOADED = ("-r", "traffic.pcap", "-f", "dns.bpf")
LONG_CONDITION = "ip.src == 192.0.2.1 && tcp.dport == 443 && ip.dst == 198.51.100.7"


@pytest.fixture
def shell(home):
    (home / "traffic.pcap").write_bytes(frames.pcap(frames.TRAFFIC))
    (home / "dns.bpf").write_text(DNS_FILTER)
    opened = []

    def start(*arguments, **options):
        opened.append(Terminal(*arguments, **options))
        return opened[-1].prompt()

    yield start
    for terminal in opened:
        terminal.process.close(force=True)


def test_the_context_view_fills_80_columns_and_its_marks_need_no_colour(shell):
    terminal = shell(*LOADED, "-c", "breakpoint port", "-c", "select 6", "-i", NO_COLOR="1").enter(
        "step 2", "packet 6, l1"
    )
    assert terminal.lines[1:] == [
        "> step 2",
        "── packet 6  VLAN 10 UDP 192.0.2.1:50000 > 198.51.100.7:53 " + "─" * 20,
        "  | l0         ldh [12]",
        " => l1         jeq #0x800, l2, drop    ; IPv4?",
        "    l2         ldb [23]",
        "    l3         jeq #0x11, l4, drop",
        "    l4         ldh [20]",
        "    l5         jset #0x1fff, drop, l6",
        "    l6         ldxb 4*([14]&0xf)",
        "    ⋮",
        " -> l10 drop:  ret #0",
        "── l1, line 3 " + "─" * 65,
        " eth.type = 0x8100 (802.1Q), not 0x800 (IPv4): false, goes to drop (l10)",
        "── registers " + "─" * 66,
        "*A 0x00008100 33024      eth.type = 0x8100 (802.1Q)",
        " X 0x00000000 0",
        "── bytes: 58 " + "─" * 66,
        "   0: 00 00 5e 00 53 02 00 00 5e 00 53 01 81 00 00 0a  ..^.S...^.S.....",
        "  16: 08 00 45 00 00 28 00 07 00 00 40 11 00 00 c0 00  ..E..(....@.....",
        "  32: 02 01 c6 33 64 07 c3 50 00 35 00 14 00 00 73 6f  ...3d..P.5....so",
        "  48: 6d 65 20 70 61 79 6c 6f 61 64                    me payload",
        ">",
        " dns.bpf │ traffic.pcap │ linux │ file │ packet 6, l1",
    ]
    terminal.enter("run", "packet 7, l7")
    assert "B=> l7  port:  ldh [x+16]" in terminal.lines and "[00 35]" in terminal.text
    assert {cell.fg for row in terminal.screen.buffer.values() for cell in row.values()} == {"default"}


def test_a_wide_terminal_gets_the_registers_and_bytes_beside_the_program(shell):
    terminal = shell(*LOADED, columns=140).enter("select 3", "before packet 3").enter("step 8", "packet 3, l7")
    assert re.search(r"ldh \[12\] +│ A 0x", terminal.text) and re.search(r"│ +32: .*\[00 35\]", terminal.text)
    assert " reads udp.dport = 53 (DNS) from byte 36 into A" in terminal.lines


def test_a_long_program_with_every_scratch_word_still_fits(shell, home):
    (home / "long.bpf").write_text("".join(f"add #1 st M[{slot % 16}] " for slot in range(2000)) + "ret a")
    terminal = shell("-r", "traffic.pcap", "-f", "long.bpf").enter("step 3001", "packet 1, l3000")
    assert "> step 3001" in terminal.lines and "*M[11] 0x000005dc" in terminal.text and "M[15]" in terminal.text


def test_input_and_listings_are_coloured(shell):
    terminal = shell(*LOADED).enter("disassemble 0", "ldh [12]")

    def colour_of(text):
        row = next(index for index, line in enumerate(terminal.lines) if text in line)
        return terminal.screen.buffer[row][terminal.lines[row].index(text)].fg

    assert (colour_of("disassemble"), colour_of("ldh"), colour_of("12")) == ("blue", "blue", "cyan")


@pytest.mark.parametrize(
    ("typed", "completed"),
    [
        ("disas", "disassemble"),
        ("load pc", "load pcap"),
        ("load pcap tr", "load pcap traffic.pcap"),
        ("b ke", "b keep"),
        ("p res", "p result"),
        ("p/x res", "p/x result"),
        ("x/4xb res", "x/4xb result"),
        ("p tcp.dp", "p tcp.dport"),
        ("expect len + ip.pro", "expect len + ip.proto"),
        ("b keep if udp.sp", "b keep if udp.sport"),
        ("watch A if ip.tt", "watch A if ip.ttl"),
        ("expect mism", "expect mismatches"),
        ("disassemble ke", "disassemble keep"),
        ("disassemble -v ke", "disassemble -v keep"),
        ("packets fa", "packets fail"),
        ("info reg", "info registers"),
        ("load pcap ~/tr", "load pcap ~/traffic.pcap"),
        ("b keep if pa + res", "b keep if pa + result"),
        ("b keep i", "b keep if"),
        ("solve pass if M[15", "solve pass if M[15]"),
        ("set att", "set attach"),
        ("set attach reu", "set attach reuseport"),
        ("watch M[15", "watch M[15]"),
        ("dump bytecode dn", "dump bytecode dns.bpf"),
    ],
)
def test_tab_completes(shell, typed, completed):
    terminal = shell(*LOADED).type(typed + "\t")
    assert terminal.until(lambda: terminal.line == f"> {completed}")


def test_tab_in_a_large_folder_fills_in_only_what_all_names_share(shell, home):
    for number in range(600):
        (home / f"day-1-{number:03}").touch()
    (home / "day-2").touch()
    terminal = shell().type("load pcap da\t").until("1-000")
    assert terminal.line == "> load pcap day-"


def test_help_fits_the_screen(shell):
    terminal = shell().enter("help", "`help COMMAND`")
    assert terminal.lines[0].startswith("bpfdbg ") and terminal.lines[1] == "> help"
    assert re.search("Running and stepping +run, start, step, next, nexti, until,", terminal.text)


@pytest.mark.parametrize(
    ("typed", "shown"),
    [
        ("set print pretty on", "snaplen"),
        ("info breakpoints", "Hits"),
        ("b 2 if " + LONG_CONDITION, "; number 2"),
        ("help load", "Example"),
        ("info", "position"),
        ("breakpoint", "breakpoints:"),
    ],
)
def test_long_lines_break_between_words(shell, typed, shown):
    arguments = (*LOADED, "-c", f"b 1 if {LONG_CONDITION}")
    on_one_line = invoke(*arguments, "-c", typed)
    terminal = shell(*arguments, "-i", columns=50, rows=60).enter(typed, shown)
    words = (on_one_line.stdout.partition(b"\n")[2] + on_one_line.stderr.removeprefix(b"bpfdbg:")).decode().split()
    answer = terminal.text.partition(f"\n> {typed[:40]}")[2].split()
    assert words and set(words) <= set(answer)


def test_a_dump_stays_on_one_line_to_be_copied(shell):
    terminal = shell(*LOADED, columns=50).enter("dump bytecode", "11,40")
    assert invoke(*LOADED, "-c", "dump bytecode").stdout.decode().strip() in "".join(terminal.screen.display)


def test_the_caret_stays_under_its_place_on_a_narrow_screen(shell):
    lines = shell(columns=50).enter("print " + "1 + " * 30 + "@ 2" * 20, "^").lines
    row = next(index for index, line in enumerate(lines) if line.endswith("^"))
    assert lines[row - 1].index("@") == lines[row].index("^")


def test_enter_goes_on_listing_and_does_not_step(shell):
    terminal = shell(*LOADED).enter("step", "packet 1, l0").enter("list", "l9").enter("", "l10  drop")
    assert terminal.lines[-1].endswith("l0")


def test_each_completion_has_a_line_of_help(shell):
    assert re.search(r"libpcap +tcpdump and Wireshark", shell().type("set dialect \t").until("seccomp").text)


def test_enter_repeats_the_last_step_but_not_a_run(shell):
    terminal = shell(*LOADED).enter("select 3", "before packet 3").enter("step 2", "packet 3, l1")
    terminal.enter("", "packet 3, l3").enter("print A", "17 (0x11)").enter("", "packet 3, l5")
    terminal.enter("run", "bpf passes:2 fails:4").enter("", "").enter("print packet * 11", "11 (0xb)")
    assert terminal.lines[-1].endswith("before packet 1 of 8")


def test_ctrl_c_clears_the_line_and_ctrl_d_leaves_with_0_even_after_errors(shell):
    terminal = shell().type("nonsense").until("nonsense").type("\x03").enter("rnu", "did you mean 'run'?")
    assert "'nonsense" not in terminal.text and terminal.leave() == 0


def test_ctrl_c_interrupts_a_run_that_then_goes_on_to_the_right_count(shell, home):
    (home / "large.pcap").write_bytes(
        frames.pcap_header() + b"".join(map(frames.pcap_record, frames.TRAFFIC)) * 250_000
    )
    terminal = shell("-r", "large.pcap", "-f", "dns.bpf", "-c", "set engine interpreter", "-i")
    terminal.type("run\r").until(" left").type("\x03").until("interrupted at packet").prompt()
    assert "left" not in terminal.text
    assert terminal.enter("set engine native", "native").enter("run", "bpf passes:500000 fails:1500000")


def test_history_is_bpf_dbgs_file_and_two_shells_lose_none_of_it(shell, home):
    history = home / ".bpf_dbg_history"
    history.write_bytes(b"caf\xe9\nprint 40 + 2")
    one, other = shell(), shell()
    one.type("\x1b[A").until("> print 40 + 2").type("\x03").enter("print 1", "0x1")
    other.type("\x1240 +").until("print 40 + 2").type("\x03").enter("print 2", "0x2")
    one.enter("print 3", "0x3")
    assert (one.leave(), other.leave()) == (0, 0)
    assert history.read_bytes() == b"caf\xe9\nprint 40 + 2\nprint 1\nprint 2\nprint 3\n"


def test_a_home_that_cannot_be_written_is_no_error(shell):
    terminal = shell(HOME="/dev/null/home").enter("print 1", "0x1")
    assert "rror" not in terminal.text and terminal.leave() == 0


def test_vi_mode_comes_from_the_init_file(shell, home):
    (home / ".bpf_dbg_init").write_text("set bell-style none\nset editing-mode vi\n")
    terminal = shell().type("xprint 5\x1b0x").until("> print 5")
    assert terminal.type("\r").until("5 (0x5)")


@pytest.mark.parametrize("before", ["", "load bpf "])
def test_a_pasted_program_loads_and_is_remembered_as_one_line(shell, home, before):
    terminal = shell().type(before).paste("(000) ld       #pktlen\n(001) ret\n").type("\r").until("2 instructions")
    assert terminal.leave() == 0
    assert (home / ".bpf_dbg_history").read_text() == "load bpf 2,128 0 0 0,22 0 0 0,\n"


def test_pasted_commands_run_in_turn(shell):
    assert shell().paste("load bpf dns.bpf\n\nload pcap traffic.pcap\nrun\n").type("\r").until("bpf passes:2 fails:6")


def test_a_here_document_can_be_typed(shell):
    terminal = shell().type("load bpf <<END\r")
    for line in ("ld len", "ret a", "END"):
        terminal.until(lambda: terminal.line == ".").type(line + "\r").until(f". {line}")
    assert terminal.until("2 instructions")


def test_a_long_listing_is_paged(shell, home):
    (home / "long.bpf").write_text("neg\n" * 99 + "ret a")
    terminal = shell("-f", "long.bpf").type("disassemble\r").until("-- more")
    assert terminal.lines[-2].startswith("l21:")
    terminal.type(" ").until("l43:").until("-- more").type("\r").until("l44:").until("-- more")
    terminal.type("print 7\r").until("7 (0x7)")
    assert "l45:" not in terminal.text


def test_the_shell_opens_although_the_capture_came_through_standard_input(shell):
    terminal = shell("-c", f"cat traffic.pcap | {BPFDBG} -r - -f dns.bpf", command="sh")
    assert terminal.enter("run", "bpf passes:2 fails:6").leave() == 0
