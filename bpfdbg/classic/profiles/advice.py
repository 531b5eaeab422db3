"""Which lines of a profile are behind a call's result, and what would change it."""

from collections.abc import Iterator

from bpfdbg.classic.analysis.policy import allows
from bpfdbg.classic.profiles import libseccomp
from bpfdbg.classic.profiles.choosing import ContainerHost, architectures_on, library_name, obstacle
from bpfdbg.classic.profiles.reading import ContainerProfile, ProfileRule
from bpfdbg.classic.profiles.values import JsonValue
from bpfdbg.errors import abridged
from bpfdbg.seccomp import Architecture, action_name

_MOST_LINES = 6


def on_call(
    profile: ContainerProfile, host: ContainerHost, architecture: Architecture, number: int, result: int
) -> Iterator[str]:
    if library_name(architecture) not in {each.name for each in architectures_on(profile, host)}:
        yield f"on {host.machine.name} the profile does not take {architecture.name}'s calls, so libseccomp kills them"
        return
    call = architecture.call_name(number)
    naming = []
    for rule in profile.rules:
        naming += [(name, rule) for name in rule.names if name.text() == call]
    applying = [name for name, rule in naming if not obstacle(rule, host)]
    if call and not libseccomp.knows(call):
        yield f"libseccomp {libseccomp.library_version()} does not know {call}, so no rule can name it"
    elif applying:
        yield f"the profile names {call} on {_lines(applying)}"
    elif call and not naming and not allows(result):
        yield f"the profile does not name {call}{_how_to_allow(profile, call)}"
    for name, rule in naming:
        if (only := obstacle(rule, host)) and rule.result != result:
            setting = "; `set caps` says which the container has" if only.startswith("with") else ""
            yield f"line {name.line} gives it {action_name(rule.result)} only {only}{setting}"
    newest_named = max(_numbers_named(profile, host, architecture), default=number)
    if _runc_answers_enosys(profile) and number > newest_named:
        yield "under runc it gets ENOSYS instead, being newer than every call that the profile names"


def on_policy(profile: ContainerProfile, host: ContainerHost) -> Iterator[str]:
    if any(rule.includes.capabilities or rule.excludes.capabilities for rule in profile.rules):
        held = ", ".join(sorted(host.capabilities)) or "no capabilities"
        yield f"this is for a container with {held}; `set caps` changes that"
    if _runc_answers_enosys(profile):
        yield "under runc, calls that are newer than every one that the profile names get ENOSYS"


def _runc_answers_enosys(profile: ContainerProfile) -> bool:
    """Whether newer calls get another result from the few instructions that runc puts in front of libseccomp's."""
    default = action_name(profile.default)
    is_permissive = allows(profile.default) or default.startswith("TRACE")
    return not is_permissive and default != "ERRNO(ENOSYS)"


def _numbers_named(profile: ContainerProfile, host: ContainerHost, architecture: Architecture) -> Iterator[int]:
    calls = architecture.system_calls()
    for rule in profile.rules:
        if not obstacle(rule, host):
            names = (name.text() for name in rule.names)
            yield from (calls[name] for name in names if name in calls and libseccomp.knows(name))


def _lines(names: list[JsonValue]) -> str:
    numbers = sorted({name.line for name in names})
    noun = "line" if len(numbers) == 1 else "lines"
    return f"{noun} {abridged(list(map(str, numbers)), _MOST_LINES)}"


def _how_to_allow(profile: ContainerProfile, call: str) -> str:
    lists = [rule for rule in profile.rules if rule.names and allows(rule.result) and _is_unconditional(rule)]
    if not lists:
        return ""
    longest = max(lists, key=lambda rule: len(rule.names))
    return f'; to allow it, add "{call}" to the names on line {longest.names[0].line}'


def _is_unconditional(rule: ProfileRule) -> bool:
    return not (rule.tests or any(rule.includes) or any(rule.excludes))
