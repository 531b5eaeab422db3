"""MAC addresses as people type them. `ipaddress` reads the other kinds."""

import re

_MAC = re.compile(r"[0-9a-fA-F]{1,2}(:[0-9a-fA-F]{1,2}){5}")


def mac_address(text: str) -> bytes | None:
    if not _MAC.fullmatch(text):
        return None
    return bytes(int(octet, 16) for octet in text.split(":"))
