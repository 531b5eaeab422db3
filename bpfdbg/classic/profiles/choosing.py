"""The host that a profile is compiled for, and the rules and architectures that apply there, as Docker chooses them."""

import os
import sys
from typing import NamedTuple

from bpfdbg.classic.profiles.reading import ContainerProfile, ListedArchitecture, ProfileRule, Version, leading_version
from bpfdbg.seccomp import ARCHITECTURES, Architecture, host_architecture

_IN_LIBSECCOMP = {"i386": "x86"}
_IN_RULES = {"x86_64": "amd64", "i386": "x86", "aarch64": "arm64"}
"""`includes` and `excludes` have names of their own."""
_NEWEST: Version = (999, 0)


class ContainerHost(NamedTuple):
    machine: Architecture
    capabilities: frozenset[str]
    kernel: Version


def library_name(architecture: Architecture) -> str:
    return _IN_LIBSECCOMP.get(architecture.name, architecture.name)


def host_for(profile: ContainerProfile, calls: Architecture | None, capabilities: frozenset[str]) -> ContainerHost:
    """This machine, unless the calls come from another kind that the profile provides for."""
    own = host_architecture()
    named = {*profile.architecture_map, *(each.name for each in profile.architectures)}
    if calls and calls.machine != own.machine:
        candidates = [calls.machine, calls]
    elif profile.architectures and not any(each.order == own.order for each in _known(named)):
        candidates = _known(named)  # no one filter serves both byte orders
    else:
        candidates = []
    machine = next((each for each in candidates if library_name(each) in named), own)
    kernel = leading_version(os.uname().release) if sys.platform == "linux" else None
    return ContainerHost(machine, capabilities, kernel or _NEWEST)


def _known(names: set[str]) -> list[Architecture]:
    return [each for each in ARCHITECTURES if library_name(each) in names]


def architectures_on(profile: ContainerProfile, host: ContainerHost) -> list[ListedArchitecture]:
    """The machine's own is always among them."""
    own = ListedArchitecture(library_name(host.machine), profile.place)
    return [own, *profile.architectures, *profile.architecture_map.get(own.name, ())]


def obstacle(rule: ProfileRule, host: ContainerHost) -> str:
    """When the rule applies, in words that follow "only"; nothing if it applies on this host."""
    includes = rule.includes
    excludes = rule.excludes
    machine = _IN_RULES.get(host.machine.name, host.machine.name)
    if includes.machines and machine not in includes.machines:
        return f"on {' or '.join(includes.machines)}"
    if machine in excludes.machines:
        return f"on other machines than {machine}"
    if includes.kernel and host.kernel < includes.kernel:
        return "from Linux {}.{} on".format(*includes.kernel)
    if excludes.kernel and host.kernel >= excludes.kernel:
        return "before Linux {}.{}".format(*excludes.kernel)
    if not host.capabilities.issuperset(includes.capabilities):
        return f"with {' and '.join(includes.capabilities)}"
    if held := sorted(host.capabilities.intersection(excludes.capabilities)):
        return f"without {' and '.join(held)}"
    return ""
