"""`load map` takes a dump as people paste it, and loses no entry."""

import pytest

from bpfdbg.text.source import MAX_FILE_SIZE

ENTRY = '{"key": ["0x01"], "value": ["0x07"]}'
DUMP = f"[{ENTRY}]"


@pytest.fixture
def loading(bpf, home):
    (home / "p.s").write_text(
        ".program_type xdp\n.map 1 seen hash key=1 value=1 entries=4\n.map 2 pile stack key=0 value=1 entries=4\n"
        "r0 = 2\nexit\n"
    )
    bpf("load ebpf p.s")
    return bpf


@pytest.mark.parametrize(
    "text",
    [
        f"```json\n{DUMP}\n```\n",
        f"$ sudo bpftool -j map dump name seen\n[sudo] password for me:\n{DUMP}\n$ ",
        f"[root@box ~]# bpftool -j map dump id 4\n{DUMP}[root@box ~]# ",
        f"# the blocked hosts\n// as of today\n/* one */\n{DUMP}",
        f"Here is the map:\n\n> [\n>   {ENTRY}\n> ]\n\nThanks.",
        DUMP.replace('"key"', "\u201ckey\u201d").replace(" ", "\xa0"),
    ],
)
def test_what_is_pasted_around_a_dump_is_passed_over(loading, home, text):
    (home / "d.json").write_text(text)
    (entry,) = loading("load map seen d.json", "map seen")["entries"]
    assert (entry["key"], entry["value"]) == ("01", "07")


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (f"{DUMP}\n$ again\n{DUMP}", "d.json:3:3: this is part of an entry"),
        (f'"value": ["0x02"]}}]\n{DUMP}', "d.json:1:11: this is part of an entry"),
        (f"```\n[{ENTRY},\n```", "d.json:3:1: this is not JSON"),
        ("key: 01  value: 07\nFound 1 element\n", "d.json:1:1: this is not JSON"),
        ("", "this is not JSON"),
    ],
)
def test_a_dump_that_is_cut_or_doubled_is_refused(loading, home, text, problem):
    (home / "d.json").write_text(text)
    assert problem in loading.error("load map seen d.json")


def test_a_stack_loads_back_in_its_order(loading):
    before = loading("map pile set 1", "map pile set 2", "dump map pile d.json", "map pile")["entries"]
    assert [entry["value"] for entry in before] == ["02", "01"]
    assert loading("load ebpf p.s", "load map pile d.json", "map pile")["entries"] == before


def test_a_dump_may_be_larger_than_a_filter_may(loading, home):
    (home / "d.json").write_text(f"[{ENTRY}{' ' * MAX_FILE_SIZE}]")
    assert len(loading("load map seen d.json", "map seen")["entries"]) == 1
