"""Values that cannot be told, and what is shown in their place."""

from bpfdbg.errors import BpfdbgError


class UnavailableError(BpfdbgError):
    """A variable exists, but its value cannot be told here."""

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(f"{name or 'that value'} is {reason}")
        self.reason = reason
        """A few words to show in place of the value."""


def placeholder(error: BpfdbgError) -> str:
    return f"<{error.reason}>" if isinstance(error, UnavailableError) else "<unreadable>"
