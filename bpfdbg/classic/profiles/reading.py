"""Reads a profile, alone or inside a larger document such as a config.json. It refuses what a runtime would refuse."""

import itertools
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar

from bpfdbg.classic.profiles.values import JsonValue, parse_json
from bpfdbg.errors import Warn, quoted, suggestion
from bpfdbg.seccomp import ACTIONS, ERRNOS
from bpfdbg.text.source import SourceText

Choice = TypeVar("Choice")
Version = tuple[int, int]

_ACTIONS = {
    "SCMP_ACT_KILL": 0,
    **{f"SCMP_ACT_{name.replace('USER_NOTIF', 'NOTIFY')}": action for action, name in ACTIONS.items()},
}
_WITH_DATA = (_ACTIONS["SCMP_ACT_ERRNO"], _ACTIONS["SCMP_ACT_TRACE"])
_ERRNOS = {**{name: number for number, name in ERRNOS.items()}, "EWOULDBLOCK": 11, "ENOTSUP": 95}
_OPERATORS = {
    f"SCMP_CMP_{name}": code for code, name in enumerate(["NE", "LT", "LE", "EQ", "GE", "GT", "MASKED_EQ"], 1)
}
"""libseccomp's enum scmp_compare."""
_ARCHITECTURE_NAMES = """
    x86 x86_64 x32 arm aarch64 loongarch64 m68k mips mips64 mips64n32 mipsel mipsel64 mipsel64n32 parisc parisc64 ppc
    ppc64 ppc64le riscv64 s390 s390x sh sheb
"""
_ARCHITECTURES = {f"SCMP_ARCH_{name.upper()}": name for name in _ARCHITECTURE_NAMES.split()}
_PROFILE_KEYS = """
    defaultAction defaultErrnoRet defaultErrno architectures archMap syscalls flags listenerPath listenerMetadata
"""
_RULE_KEYS = "name names action args errnoRet errno includes excludes comment"
_DEEPEST = 6
"""How far into a document a profile is looked for."""


class ArgumentTest(NamedTuple):
    """As struct scmp_arg_cmp has it."""

    argument: int
    operator: int
    value: int
    value_two: int


class Circumstances(NamedTuple):
    """A rule's `includes` or `excludes`."""

    capabilities: tuple[str, ...] = ()
    machines: tuple[str, ...] = ()
    kernel: Version | None = None


class ProfileRule(NamedTuple):
    names: tuple[JsonValue, ...]
    result: int
    tests: tuple[ArgumentTest, ...]
    includes: Circumstances
    excludes: Circumstances


class ListedArchitecture(NamedTuple):
    name: str
    """As libseccomp has it."""
    place: JsonValue


class ContainerProfile(NamedTuple):
    default: int
    architectures: tuple[ListedArchitecture, ...]
    architecture_map: Mapping[str, tuple[ListedArchitecture, ...]]
    """What else each kind of machine is to accept."""
    rules: tuple[ProfileRule, ...]
    place: JsonValue


def read_profile(source: SourceText, start: int, warn: Warn) -> ContainerProfile:
    top = _profile_in(parse_json(source, start))
    members = _members(top, _PROFILE_KEYS, warn)
    action = _required(top, members, "defaultAction")
    default = _result(action, members.get("defaulterrnoret"), members.get("defaulterrno"))
    architectures = _architectures(members, "architectures")
    architecture_map = {}
    for entry in _items(members, "archmap"):
        parts = _members(entry, "architecture subArchitectures", warn)
        machine = _one_of(_required(entry, parts, "architecture"), _ARCHITECTURES, "architecture")
        architecture_map[machine] = _architectures(parts, "subarchitectures")
    if architectures and architecture_map:
        raise members["archmap"].error("a profile cannot have both architectures and archMap", "keep one of them")
    rules = tuple(_rule(entry, warn) for entry in _items(members, "syscalls"))
    return ContainerProfile(default, architectures, architecture_map, rules, top)


def _profile_in(document: JsonValue) -> JsonValue:
    """The outermost object with a profile's keys."""
    level = [document]
    for _ in range(_DEEPEST):
        found = [each for each in level if _is_profile(each.value)]
        if other := next((each for each in found if each.value != found[0].value), None):
            raise other.error("a second profile starts here", "keep only the one to load")
        if found:
            return found[0]
        level = list(itertools.chain.from_iterable(map(_containers_in, level)))
    if isinstance(document.value, dict) and "ociVersion" in document.value:
        raise document.error("this configuration has no linux.seccomp, so its container has no filter")
    raise document.error("no object here has a defaultAction, as a seccomp profile must")


def _is_profile(value: object) -> bool:
    return isinstance(value, dict) and any(key.lower() in ("defaultaction", "syscalls") for key in value)


def _containers_in(outer: JsonValue) -> list[JsonValue]:
    parts: Iterable[JsonValue] = outer.members().values() if isinstance(outer.value, dict) else outer.items()
    return [part for part in parts if isinstance(part.value, dict | list)]


def _members(value: JsonValue, keys: str, warn: Warn) -> dict[str, JsonValue]:
    """Runtimes ignore other keys, which makes a mistyped one easy to miss."""
    members = value.members()
    for key, member in members.items():
        if key not in keys.lower().split() and (near := suggestion(member.key, keys.split())):
            warn(f"line {member.line}: runtimes ignore the key {quoted(member.key)}; {near}")
    return members


def _required(value: JsonValue, members: Mapping[str, JsonValue], key: str) -> JsonValue:
    if key.lower() not in members:
        raise value.error(f"this object needs {quoted(key)}")
    return members[key.lower()]


def _items(members: Mapping[str, JsonValue], key: str) -> list[JsonValue]:
    return members[key].items() if key in members else []


def _one_of(value: JsonValue, choices: Mapping[str, Choice], what: str) -> Choice:
    word = value.text()
    if word not in choices:
        raise value.error(f"unknown {what} {quoted(word)}", suggestion(word, choices) or f"use {', '.join(choices)}")
    return choices[word]


def _architectures(members: Mapping[str, JsonValue], key: str) -> tuple[ListedArchitecture, ...]:
    return tuple(
        ListedArchitecture(_one_of(each, _ARCHITECTURES, "architecture"), each) for each in _items(members, key)
    )


def _result(action: JsonValue, errno: JsonValue | None, errno_name: JsonValue | None) -> int:
    """Podman's name for the errno comes before the number. With neither it is EPERM, even in a rule."""
    result = _one_of(action, _ACTIONS, "action")
    data = errno.number(most=0xFFFF) if errno else _ERRNOS["EPERM"]
    if errno_name and (name := errno_name.text()):
        data = int(name) if re.fullmatch(r"[0-9]{1,4}", name) else _one_of(errno_name, _ERRNOS, "errno")
    return result | data if result in _WITH_DATA else result


def _rule(entry: JsonValue, warn: Warn) -> ProfileRule:
    members = _members(entry, _RULE_KEYS, warn)
    names = _items(members, "names")
    if "name" in members and members["name"].text():
        if names:
            raise members["name"].error("a rule cannot have both name and names", "keep one of them")
        names = [members["name"]]
    elif "names" not in members:
        raise entry.error("this rule names no calls", 'add "names": [...]')
    for name in names:
        if not name.text() or not name.text().isprintable():
            raise name.error(f"{quoted(name.text())} cannot be the name of a call")
    return ProfileRule(
        tuple(names),
        _result(_required(entry, members, "action"), members.get("errnoret"), members.get("errno")),
        tuple(_test(each, warn) for each in _items(members, "args")),
        _circumstances(members.get("includes"), warn),
        _circumstances(members.get("excludes"), warn),
    )


def _test(entry: JsonValue, warn: Warn) -> ArgumentTest:
    members = _members(entry, "index value valueTwo op", warn)

    def number(key: str, most: int = (1 << 64) - 1) -> int:
        return members[key].number(most) if key in members else 0

    operator = _one_of(_required(entry, members, "op"), _OPERATORS, "operator")
    return ArgumentTest(number("index", most=5), operator, number("value"), number("valuetwo"))


def _circumstances(entry: JsonValue | None, warn: Warn) -> Circumstances:
    members = _members(entry, "caps arches minKernel", warn) if entry else {}
    return Circumstances(
        tuple(each.text() for each in _items(members, "caps")),
        tuple(each.text() for each in _items(members, "arches")),
        _version(members["minkernel"]) if "minkernel" in members else None,
    )


def _version(value: JsonValue) -> Version | None:
    version = leading_version(value.text())
    if value.text() and version is None:
        raise value.error(f"{quoted(value.text())} is no kernel version", 'write it as "4.8"')
    return version


def leading_version(text: str) -> Version | None:
    found = re.match(r"([0-9]{1,3})\.([0-9]{1,3})", text)
    return (int(found[1]), int(found[2])) if found else None
