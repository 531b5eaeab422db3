"""The user's choices that are not the environment's or the scanner's."""

from bpfdbg.capture.packet import ETHERNET


class Settings:
    def __init__(self) -> None:
        self.dialect = "auto"
        self.attach = "auto"
        self.link: int | None = None
        """For hex dumps, and for expressions and the solver while no capture is loaded; None for automatic."""
        self.timeout = 10.0
        self.view = "auto"
        self.editing_mode = "emacs"

    @property
    def assumed_link(self) -> int:
        return ETHERNET if self.link is None else self.link
