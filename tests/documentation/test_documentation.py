"""The documentation is replayed, so that it cannot go stale.

A `console` block is shell commands after `$ `, and a `bpfdbg` block is commands after `> `, each with its output, in
which a line of `...` stands for any lines. The `bpfdbg` blocks of a page are one session. `python` blocks are run.
"""

import ctypes.util
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from bpfdbg.commands import manual
from bpfdbg.commands.registry import COMMANDS, Group
from clang import need_clang
from documentation.picture import picture
from driver import BPFDBG, ROOT, invoke

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


@pytest.fixture(autouse=True)
def samples(home):
    shutil.copytree(ROOT / "pcaps", home / "pcaps")


def skip_without_libseccomp(page):
    if "pcaps/container.json" in page.read_text() and not ctypes.util.find_library("seccomp"):
        pytest.skip("libseccomp is not installed")


def assert_shown(expected, printed):
    lines = (r"(?:.*\n)*?" if line == "..." else re.escape(line) + r" *\n" for line in expected.splitlines())
    assert re.fullmatch("".join(lines), printed), printed


@pages_with("bpfdbg")
def test_sessions_print_what_the_page_shows(page):
    skip_without_libseccomp(page)
    transcript = "".join(blocks(page, "bpfdbg"))
    script = "".join(line[2:] + "\n" for line in transcript.splitlines() if line.startswith("> "))
    done = invoke(stdin=script.encode())
    assert done.returncode == 0, done.stderr
    assert_shown(transcript, done.stdout.decode())


@pages_with("console")
def test_command_lines_print_what_the_page_shows(page):
    skip_without_libseccomp(page)
    if "pcaps/firewall.c" in "".join(blocks(page, "console")):
        need_clang()
    path = f"{Path(BPFDBG).parent}{os.pathsep}{os.environ['PATH']}"
    for example in re.split(r"^\$ ", "".join(blocks(page, "console")), flags=re.MULTILINE)[1:]:
        command, expected = re.fullmatch(
            r"(.*?<<'EOF'\n.*?^EOF|[^\n]*)\n(.*)", example, re.DOTALL | re.MULTILINE
        ).groups()
        done = subprocess.run(command, shell=True, env={**os.environ, "PATH": path}, stdout=-1, stderr=-2, text=True)
        assert_shown(expected, done.stdout)


@pages_with("python")
def test_python_examples_pass(page):
    names = {}
    exec("".join(blocks(page, "python")), names)
    tests = [function for name, function in names.items() if name.startswith("test_")]
    assert tests
    for test in tests:
        test()


# These would reach the machine's own interfaces and processes. tests/system types them at what it has set up itself.
FOR_THE_SYSTEM = ("load live", "load process", "load command", "load buffer")


@pytest.mark.parametrize("name", [name for name in COMMANDS if name not in FOR_THE_SYSTEM])
def test_the_example_in_each_commands_help_works(bpf, name):
    is_for_ebpf = COMMANDS[name].group is Group.STATE or name in ("load map", "dump map", "set var", "ranges")
    program = "firewall.o" if is_for_ebpf else "sandbox.c" if name == "policy" else "dns.bpf"
    bpf(
        "load bpf pcaps/dns.bpf",
        "solve pass",
        f"load bpf pcaps/{program}",
        "load pcap pcaps/office.pcap",
        "breakpoint 3",
    )
    if name in ("up", "down", "ptype"):
        bpf("delete", "breakpoint within_quota", "run", f"frame {int(name == 'down')}")
    assert COMMANDS[name].example in bpf.text(f"help {name}")
    assert bpf(COMMANDS[name].example)["command"] == name


def test_the_example_script_counts():
    done = invoke("pcaps/example.bpfdbg")
    assert done.returncode == 0 and b"bpf passes:1 fails:21\n" in done.stdout


def test_the_command_reference_is_current():
    assert (ROOT / "docs/commands.md").read_text().splitlines() == list(manual.reference()), "run `make docs`"


def test_the_picture_is_current():
    assert (ROOT / "docs/context.svg").read_text().splitlines() == list(picture()), "run `make docs`"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_links_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []
