"""What people type out of habit from gdb does what it does there."""

import pytest

from bpfdbg.commands.registry import SHORT_FORMS, names_command
from driver import ROOT
from frames import DNS, SSH

CALLING = "load ebpf r6 = 0; again: r1 = r6; call pc+4; r6 += 1; if r6 < 2 goto again; r0 = 1; exit; r0 = r1; exit"


@pytest.fixture
def firewall(bpf):
    bpf(f"load pcap {ROOT}/pcaps/office.pcap", f"load bpf {ROOT}/pcaps/firewall.o")
    return bpf


def places(bpf, *commands):
    return [bpf.place(command) for command in commands]


def pcs(bpf, *commands):
    return [pc for _, pc in places(bpf, *commands)]


def numbered(bpf):
    return {each["number"]: each["where"] for each in bpf("info breakpoints")["breakpoints"]}


def test_every_other_name_leads_to_its_command():
    assert {short: names_command(short) for short in SHORT_FORMS} == SHORT_FORMS
    assert [names_command(word) for word in ("cont", "conte", "de", "del", "dis", "disp", "p/x")] == [
        *("run", "context", "define", "delete", "disassemble", "display", "print")
    ]


def test_a_classic_program_is_stepped_both_ways(bpf):
    bpf.load()("select 3")
    assert pcs(bpf, "si", "stepi", "n", "ni 2", "rsi", "rn", "rni", "until 8", "reverse-finish") == [
        *(0, 1, 2, 4, 3, 2, 1, 8, 0)
    ]
    assert bpf.place("reverse-next") == (2, 10)
    assert [frame["pc"] for frame in bpf("bt")["frames"]] == [10]


def test_nexti_goes_over_a_call_and_stepi_into_it(bpf):
    bpf.load()(CALLING)
    assert pcs(bpf, "ni 3", "ni", "rni", "si", "si", "reverse-finish", "n") == [2, 3, 2, 7, 8, 2, 3]


def test_a_breakpoint_in_the_call_stops_nexti_in_both_directions(bpf):
    bpf.load()(CALLING, "b 8")
    assert pcs(bpf, "ni 3", "ni 5", "ni", "rni") == [2, 8, 3, 8]


def test_until_leaves_a_loop_and_stops_when_the_function_returns(bpf):
    bpf.load()(CALLING)
    assert pcs(bpf, "until 4", "until") == [4, 5]
    assert bpf.place("select 1", "until 7") == (1, 7)
    answer = bpf("until 5")
    assert answer["stop"]["pc"] == 3 and "the function returned without reaching 5" in answer["warnings"][0]


def test_until_says_when_the_packet_ends_first(bpf):
    answer = bpf.load()("until keep")
    assert answer["stop"]["pc"] == 10 and "packet 1 ends without reaching 9" in answer["warnings"][0]


def test_a_temporary_breakpoint_stops_once_even_beside_another(bpf):
    bpf.load()("b 7 if packet == 3", "tbreak 7 if packet >= 3")
    assert places(bpf, "c", "c") == [(3, 7), None] and numbered(bpf) == {1: 7}


def test_numbers_last_through_deletions_and_a_reload(bpf, home):
    (home / "a.bpf").write_text("ldb [0]\nldb [1]\nend: ret a")
    bpf.load()("load bpf a.bpf", "b 0", "b end", "watch A", "b end", "delete 1", "b 1")
    assert numbered(bpf) == {2: 2, 3: "A", 4: 1}
    (home / "a.bpf").write_text("ldx #1\nldb [0]\nldb [1]\nend: ret a")
    bpf("reload")
    assert numbered(bpf) == {2: 3, 3: "A", 4: 2}
    assert bpf.error("delete 2 9") == "there is no breakpoint number 9; `info breakpoints` lists them"
    assert bpf("d 1-3")["deleted"] == [2, 3] and bpf("delete")["deleted"] == [4]
    assert bpf("b 0")["number"] == 5 and bpf("load bpf a.bpf", "b 0")["number"] == 1


def test_a_disabled_breakpoint_does_not_stop(bpf):
    assert bpf.load().place("b keep", "disable 1", "c") is None
    assert bpf.text("i b").splitlines()[1] == "1    breakpoint  no       0     l9  (ret #0xffff)"
    assert bpf.place("enable", "c") == (3, 9)


def test_a_stop_says_which_breakpoint_it_was(bpf):
    bpf.load()("b keep", "watch X", "select 3")
    assert [bpf("c")["stopped_by"], bpf("c")["stopped_by"], bpf("rc")["stopped_by"]] == [2, 1, 2]
    assert "stopped_by" not in bpf("si")
    assert "── l9, line 10: breakpoint 1 (at 9) ──" in bpf.text("set view context", "c")
    assert bpf.text("b *3") == "breakpoint at: l3:\tjeq #0x11, l4, l10\n"


def test_condition_changes_a_breakpoint_and_keeps_its_number(bpf):
    bpf.load()("b 0", "b keep")
    assert bpf.place("condition 1 packet == 2", "c") == (2, 0)
    assert bpf.place("condition 1", "c") == (3, 0) and numbered(bpf) == {1: 0, 2: 9}
    assert "unknown name" in bpf.error("condition 1 nonsense") and bpf.place("delete 2", "c") == (4, 0)
    assert "no breakpoint number 2" in bpf.error("condition 2 1")


@pytest.mark.parametrize("engine", ["interpreter", "native"])
@pytest.mark.parametrize(("program", "register"), [("ldb [23]\nret #1", "A"), ("r0 = *(u8 *)skb[23]; exit", "r0")])
def test_a_watch_takes_a_condition(bpf, engine, program, register):
    bpf.load(program, [DNS, DNS, SSH, DNS])(f"set engine {engine}", f"watch ${register} if ${register} == 6")
    assert places(bpf, "c", "c") == [(3, 1), None]
    assert bpf.place("condition 1 packet > 3", "c") == (4, 1)
    bpf(f"clear {register}")
    assert numbered(bpf) == {}


@pytest.mark.parametrize("engine", ["interpreter", "native"])
def test_ignored_hits_are_counted_and_lose_no_packet(bpf, engine):
    bpf.load(packets=[DNS, SSH] * 50)(f"set engine {engine}", "b keep", "ignore 1 30")
    answer = bpf("c")
    assert (answer["stop"]["packet"], answer["passes"], answer["fails"]) == (61, 30, 30)
    assert bpf("i b")["breakpoints"][0]["hits"] == 31
    assert bpf.place("ignore 1 2", "rc") == (55, 9)
    assert bpf.counts("ignore 1 99") == (50, 50) and "will ignore 77 hits" in bpf.text("i b")
    assert tuple(bpf("run 10")[name] for name in ("passes", "fails")) == (5, 5)


def test_an_ignored_hit_neither_ends_a_move_nor_hides_another_breakpoint(bpf):
    bpf.load()(CALLING, "tbreak 8", "ignore 1 1")
    assert pcs(bpf, "ni 4", "ni 5") == [3, 8] and numbered(bpf) == {}
    assert bpf("start", "b 2", "b 2 if r6 == 0", "ignore 2 5", "c")["stopped_by"] == 3


def test_start_begins_again(bpf):
    assert bpf.load().place("b keep", "c", "start") == (1, 0) and bpf.place("c") == (3, 9)


def test_finish_function_stops_in_the_caller(bpf):
    bpf.load()(CALLING)
    assert pcs(bpf, "until 7", "finish function", "finish function") == [7, 3, 6]
    answer = bpf("until 7", "finish")
    assert answer["stop"]["pc"] == 6 and "`finish function`" in answer["warnings"][0]


def test_two_word_names(bpf, firewall):
    lines = ("info locals", "i s", "i f", "delete display", "delete breakpoints", "disable b", "whatis 1")
    assert [bpf(line)["command"] for line in lines] == [
        *("locals", "backtrace", "frame", "undisplay", "delete", "disable", "ptype")
    ]
    assert [bpf(line, "p quota")["value"] for line in ("set var quota=5", "set var quota = 6")] == [5, 6]
    assert "`li` lists" in bpf.error("l 10") and bpf("l e tcp")["command"] == "load expr"


def test_clear_takes_a_place_or_the_position(bpf):
    bpf.load()("b 1", "b keep", "b fail", "b 3", "clear keep", "clear fail", "c", "clear")
    assert numbered(bpf) == {4: 3} and "no breakpoint is at the position" in bpf.error("clear")


def test_displays_follow_every_stop(bpf):
    bpf.load()("select 3", "display/x $A", "display [99]", "display X")
    shown = bpf.text("undisplay 3", "step 2").splitlines()[-2:]
    assert shown == ["1: /x A = 0x800", "2: [99] = <[99:1] reads outside the packet (54 bytes are there)>"]
    assert [each["value"] for each in bpf("b 3", "c")["displays"]] == [17, None]
    view = bpf("context")["text"].splitlines()
    assert "1: /x A = 0x11" in view and len(view) <= 20
    assert "displays" not in bpf("undisplay", "step")


@pytest.mark.parametrize(
    ("typed", "shown"),
    [
        *(("p/x 255", "0xff"), ("p /z 1", "0x00000001"), ("p/d 0xffffffff", "-1"), ("p/u -1", "4294967295")),
        *(("p/o 8", "010"), ("p/t 5", "101"), ("p/c 65", "65 'A'"), ("x/4xb 12", "  12: 0x08 0x00 0x45 0x00")),
        *(("x/2hu 34", "  34: 50000    53"), ("x 12", "  12: 0x08004500"), ("x/s 42", "  42: 'some payload'...")),
        *(("x/i pc", "   l0:\tldh [12]"), ("i r pc", "pc     0x0                 0")),
    ],
)
def test_formats(bpf, typed, shown):
    assert bpf.load().text("select 3", typed) == shown + "\n"


def test_x_shows_what_there_is_and_refuses_nonsense(bpf):
    answer = bpf.load()("x/8xb 40")
    assert len(answer["values"]) == 2 and "only 2 bytes" in answer["warnings"][0]
    assert "outside the packet" in bpf.error("x/xb 42")
    assert "reads an extension" in bpf.error("x/xb -0x1000")
    for typed in ("x/4xx 0", "x/q 0", "x/-1x 0", "p/4x 0"):
        assert "unknown format" in bpf.error(typed)
    assert "from 1 to 65536" in bpf.error("x/99999999xb 0")


def test_x_follows_an_ebpf_pointer(bpf):
    bpf.load()("load ebpf *(u32 *)(r10 - 4) = 0x1234; r0 = 0; exit", "si 2")
    assert bpf("x/xw $r10 - 4")["values"] == [0x1234] and bpf("x/2xh 12")["values"] == [0x806, 1]
    assert bpf("info registers r0 pc")["registers"] == {"r0": None, "pc": 1}


def test_list_pages_through_the_source(firewall):
    def rows(command):
        answer = firewall(command)
        return answer["first"], answer["last"]

    line = firewall("b within_quota", "c")["stop"]["line"]
    assert [rows("list"), rows("list"), rows("list -")] == [
        (line - 5, line + 4),
        (line + 5, line + 14),
        (line - 5, line + 4),
    ]
    assert [rows("list 1"), rows("list 3,4"), rows("list firewall.c:20")] == [(1, 10), (3, 4), (15, 24)]
    assert f"=>{line:4}  " in firewall("list .")["text"] and "nothing to list" in firewall.error("list 999")


def test_list_gives_instructions_where_there_is_no_source(bpf):
    assert bpf.load().text("list port,8") == "     l7  port: ldh [x+16]\n     l8  jeq #0x35, keep, drop\n"
    assert len(bpf.text("list").splitlines()) == 2
