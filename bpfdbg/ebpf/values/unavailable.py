"""Values that cannot be told, and what is shown in their place."""

from bpfdbg.errors import BpfdbgError

_IF_OPTIMISED = "try a line that uses it, or the packet's own fields, such as ip.src, which are always there"


class UnavailableError(BpfdbgError):
    """A variable exists, but its value cannot be told here."""

    def __init__(self, name: str, reason: str) -> None:
        remedy = _IF_OPTIMISED if reason.endswith("optimised out") else ""
        super().__init__(f"{name or 'that value'} is {reason}", remedy=remedy)
        self.reason = reason
        """A few words to show in place of the value."""


def placeholder(error: BpfdbgError) -> str:
    return f"<{error.reason}>" if isinstance(error, UnavailableError) else "<unreadable>"
