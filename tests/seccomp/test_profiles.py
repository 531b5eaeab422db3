"""Container profiles load as runtimes load them."""

import json
from pathlib import Path

import pytest

import bpfdbg
from seccomp_profiles import ALLOW, ERRNO, KILL, OPERATORS, in_kernel, needs_libseccomp, on_x86_64, profile, rule

pytestmark = [needs_libseccomp, on_x86_64]
GETPPID = 110
ARCH_MAP = [
    {"architecture": "SCMP_ARCH_X86_64", "subArchitectures": ["SCMP_ARCH_X86"]},
    {"architecture": "SCMP_ARCH_AARCH64", "subArchitectures": ["SCMP_ARCH_ARM"]},
    {"architecture": "SCMP_ARCH_S390X", "subArchitectures": None},
]


def result(bpf, call):
    bpf(f"load syscall {call}")
    return bpf.results()[0]


def test_no_depth_of_nesting_exhausts_the_stack(bpf):
    for depth in range(150, 1000):
        entry = '{"names": ["read"], "action": "SCMP_ACT_ALLOW", "comment": ' + "[" * depth + "]" * depth + "}"
        Path("deep.json").write_text('{"defaultAction": "SCMP_ACT_KILL", "syscalls": [' + entry + "]}")
        assert "nested too deeply" in bpf.error("load bpf deep.json")


def test_argument_rules_mean_what_they_say_here_and_in_the_kernel(bpf, rng):
    values = [0, 1, 7, 8, 0xFFFFFFFF, 1 << 32, (1 << 32) + 7, (1 << 64) - 1]
    for operator, holds in OPERATORS.items():
        index, value, second = rng.randrange(6), rng.choice(values[1:-1]), rng.choice(values)
        test = (index, operator, value, second & value)
        bpf(f"load bpf {profile(rule('getppid', 'ERRNO', test, errnoRet=77), default='ALLOW')}")
        calls = [[each if at == index else 3 for at in range(6)] for each in values]
        denied = [holds(each, value, second) for each in values]
        assert [result(bpf, f"getppid {' '.join(map(hex, call))}") == ERRNO | 77 for call in calls] == denied, test
        assert [each == ("returned", -77) for each in in_kernel(bpf, [(GETPPID, call) for call in calls])] == denied


def test_tests_of_one_argument_are_alternatives_and_of_several_all_needed(bpf):
    either = rule("socket", "ALLOW", (0, "EQ", 1), (0, "EQ", 2))
    both = rule("kill", "ALLOW", (0, "EQ", 1), (1, "EQ", 2))
    bpf(f"load bpf {profile(either, both)}")
    passes = [result(bpf, call) == ALLOW for call in ("socket 1", "socket 2", "socket 3", "kill 1 2", "kill 1 3")]
    assert passes == [True, True, False, True, False]


@pytest.mark.parametrize(
    ("action", "more", "expected"),
    [
        ("ERRNO", {}, ERRNO | 1),
        ("ERRNO", {"errnoRet": 0}, ERRNO),
        ("ERRNO", {"errno": "EINVAL", "errnoRet": 1}, ERRNO | 22),
        ("TRACE", {"errnoRet": 5}, 0x7FF00005),
        ("KILL", {}, 0),
        ("KILL_PROCESS", {}, KILL),
        ("NOTIFY", {}, 0x7FC00000),
        ("LOG", {"errnoRet": 5}, 0x7FFC0000),
        ("ERRNO", {"errnoRet": 38}, ERRNO | 38),
    ],
)
def test_actions_and_their_errnos(bpf, action, more, expected):
    bpf(f"load bpf {profile(rule('read', action, **more), defaultErrnoRet=38)}")
    assert (result(bpf, "read"), result(bpf, "write")) == (expected, ERRNO | 38)


@pytest.mark.parametrize(
    ("when", "caps", "applies"),
    [
        ({"includes": {"caps": ["CAP_BPF", "CAP_KILL"]}}, "bpf", False),
        ({"includes": {"caps": ["CAP_BPF", "CAP_KILL"]}}, "CAP_BPF,kill", True),
        ({"excludes": {"caps": ["CAP_BPF", "CAP_KILL"]}}, "kill", False),
        ({"excludes": {"caps": ["CAP_BPF"]}}, "none", True),
        ({"includes": {"caps": ["CAP_BPF"]}}, "all", True),
        ({"includes": {"arches": ["amd64", "x32"]}}, "none", True),
        ({"includes": {"arches": ["x86"]}}, "none", False),
        ({"excludes": {"arches": ["amd64"]}}, "none", False),
        ({"includes": {"minKernel": "3.10"}}, "none", True),
        ({"includes": {"minKernel": "99.0"}}, "none", False),
        ({"excludes": {"minKernel": "3.10"}}, "none", False),
        ({"includes": {}, "excludes": None}, "none", True),
    ],
    ids=str,
)
def test_includes_and_excludes_follow_the_host(bpf, when, caps, applies):
    bpf(f"load bpf {profile(rule('read', **when))}", f"set caps {caps}")
    assert (result(bpf, "read") == ALLOW) == applies


def test_it_is_compiled_for_the_machine_that_the_calls_come_from(bpf):
    on_arm = rule("getpid", includes={"arches": ["arm64"]})
    bpf(f"load bpf {profile(rule('kill', 'ALLOW', (0, 'EQ', 5)), on_arm, archMap=ARCH_MAP)}")
    for architecture in ("x86_64", "i386", "aarch64", "arm", "s390x"):
        assert [result(bpf, f"kill {pid} arch={architecture}") for pid in (5, 6)] == [ALLOW, ERRNO | 1]
        assert (result(bpf, f"getpid arch={architecture}") == ALLOW) == (architecture in ("aarch64", "arm"))
    assert [result(bpf, f"kill 5 arch={other}") for other in ("x32", "riscv64")] == [0, 0]


def test_unknown_names_are_skipped_with_one_note(bpf):
    loaded = bpf(f"load bpf {profile(rule('read no_such_call'), rule('nor_this write'))}")
    (note,) = loaded["warnings"]
    assert note.endswith("no_such_call, nor_this")
    assert "warnings" not in bpf("set caps all", "load syscall write", "packets") and bpf.results() == [ALLOW]


def test_it_is_found_inside_a_configuration_and_below_a_prompt(bpf):
    inner = json.loads(Path(profile({"name": "read", "action": "SCMP_ACT_ALLOW"})).read_text())
    configuration = json.dumps({"ociVersion": "1.0.2", "linux": {"seccomp": inner}}, indent=2)
    for text in (configuration, f"$ cat config.json\n{configuration}\n$", json.dumps([{"spec": inner}])):
        Path("config.json").write_text(text)
        bpf("load bpf config.json")
        assert (result(bpf, "read"), result(bpf, "write")) == (ALLOW, ERRNO | 1)
    assert bpfdbg.run_syscall(bpfdbg.read_program(configuration), "read", arch="x86_64")


def test_a_mistyped_key_is_pointed_out(bpf):
    (note,) = bpf(f"load bpf {profile(rule('read', 'ERRNO', errnoret=5, include={}))}")["warnings"]
    assert "'include'; did you mean 'includes'?" in note


def with_rule(text):
    return f'{{"defaultAction": "SCMP_ACT_ERRNO", "syscalls": [\n{text}]}}'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_rule('{"names": ["read",], "action": "SCMP_ACT_LOG"}'), "2:18: JSON allows no comma"),
        (with_rule('{"names": ["read"]} // why'), "2:21: this is not JSON"),
        (with_rule("")[:-2], "1:49: the JSON stops here"),
        (with_rule("") + "}", "2:3: the JSON has ended"),
        (with_rule('{"names": "read", "action": "SCMP_ACT_LOG"}'), "2:11: names must be an array"),
        (with_rule('{"names": [0], "action": "SCMP_ACT_LOG"}'), "2:12: each of names must be a string"),
        (with_rule('{"names": ["\\ud800"], "action": "SCMP_ACT_LOG"}'), "2:12: '\\ud800' cannot be the name"),
        (with_rule('{"names": ["read"]}'), "2:1: this object needs 'action'"),
        (with_rule('{"action": "SCMP_ACT_LOG"}'), "2:1: this rule names no calls"),
        (with_rule('{"action": "SCMP_ACT_ALOW", "name": "read"}'), "2:12: unknown action 'SCMP_ACT_ALOW'; did you"),
        (with_rule('{"errnoRet": -1, "action": "SCMP_ACT_ERRNO", "name": "read"}'), "2:14: errnoRet must be a whole"),
        (with_rule('{"name": "read", "errnoRet": 5000, "action": "SCMP_ACT_ERRNO"}'), "2:10: libseccomp 2."),
        (with_rule(json.dumps(rule("read", "LOG", (6, "EQ", 0)))), "2:66: index must be a whole number from 0 to 5"),
        (with_rule(json.dumps(rule("read", "LOG", (0, "IS", 0)))), "2:75: unknown operator"),
        (with_rule(",\n".join(json.dumps(rule("read", each, (0, "EQ", 0))) for each in ("LOG", "TRAP"))), "3:12: an"),
        ('{"syscalls": [{"action": "SCMP_ACT_LOG"}]}', "1:1: this object needs 'defaultAction'"),
        ('{"defaultAction": "SCMP_ACT_LOG", "architectures": ["amd64"]}', "1:53: unknown architecture"),
        ('{"ociVersion": "1.0.2", "linux": {}}', "1:1: this configuration has no linux.seccomp"),
        ('{"defaultAction": ' + "[" * 100_000, "1:1: this JSON is nested too deeply"),
    ],
    ids=lambda text: text[:50],
)
def test_a_malformed_profile_is_refused_with_its_place_and_changes_nothing(bpf, text, message):
    Path("bad.json").write_text(text)
    assert f"bad.json:{message}" in bpf.error("load bpf ret #7", "load bpf bad.json")
    assert bpf("info")["instructions"] == 1


def test_rules_on_which_libseccomp_never_returns_are_an_error_and_no_hang(bpf):
    most = (1 << 64) - 1
    rules = [
        rule("socket", "LOG", (0, "GE", most), (1, "GE", 1), (2, "EQ", 0)),
        rule("socket", "ALLOW", (2, "GE", 40), (0, "EQ", most)),
        rule("socket", "ALLOW", (1, "GE", 1 << 32), (0, "GE", most)),
        rule("socket", "LOG", (1, "MASKED_EQ", 1), (0, "GT", 1)),
        rule("socket", "LOG", (0, "NE", most), (2, "GT", 0), (1, "NE", most)),
    ]
    (answer,) = bpf.attempt(f"load bpf {profile(*rules, architectures=['SCMP_ARCH_X86'])}")
    if "libseccomp 2.5.4" not in answer.get("error", ""):
        pytest.skip("this libseccomp is not known to hang on them")
    assert "hangs or crashes on this rule for socket" in answer["error"]


def test_check_blames_no_instruction_of_libseccomps_on_the_profile(bpf):
    loaded = f"load bpf {profile(rule('clone', 'ALLOW', (0, 'MASKED_EQ', 0x10000000, 0)))}"
    assert bpf(loaded, "check")["findings"] == []
    assert bpf("dump raw filter", "load bpf filter", "check")["findings"] == []


def test_why_points_into_the_profile(bpf):
    rules = rule("read write"), rule("mount", includes={"caps": ["CAP_SYS_ADMIN"]})
    bpf(f"load bpf {profile(*rules, defaultErrnoRet=38)}")
    lines = Path("profile.json").read_text().splitlines()
    read, mount = (next(at for at, line in enumerate(lines, 1) if name in line) for name in ("read", "mount"))
    assert bpf("why read")["notes"] == [f"the profile names read on line {read}"]
    assert bpf("why kill")["notes"][0].endswith(f'add "kill" to the names on line {read}')
    assert bpf("why mount")["notes"][0].startswith(f"line {mount} gives it ALLOW only with CAP_SYS_ADMIN")


def test_why_tells_of_runcs_answer_to_new_calls(bpf):
    bpf(f"load bpf {profile(rule('read getpid'))}")
    assert ["runc" in str(bpf(f"why {call}")["notes"]) for call in ("write", "openat")] == [False, True]
