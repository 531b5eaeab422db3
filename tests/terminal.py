"""bpfdbg on a real pseudo-terminal, with the screen as a terminal would draw it."""

import os
import signal
import time

import pexpect
import pyte

from driver import BPFDBG

_PATIENCE = 30


class Terminal:
    def __init__(self, *arguments, columns=80, rows=24, command=BPFDBG, cwd=None, **environment):
        self.screen = pyte.Screen(columns, rows)
        self._stream = pyte.ByteStream(self.screen)
        environment = {**os.environ, "TERM": "xterm", "LC_ALL": "C.UTF-8", **environment}
        self.process = pexpect.spawn(
            command,
            list(map(str, arguments)),
            dimensions=(rows, columns),
            env=environment,
            cwd=cwd,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        self.process.delaybeforesend = None
        self.screen.write_process_input = self.process.send  # answers requests for the cursor's position

    @property
    def lines(self):
        return [line.rstrip() for line in self.screen.display]

    @property
    def text(self):
        return "\n".join(self.lines)

    @property
    def line(self):
        """The one that the cursor is on."""
        return self.lines[self.screen.cursor.y]

    def until(self, wanted):
        """Waits for a text to be on the screen, or for a function to be satisfied."""
        deadline = time.monotonic() + _PATIENCE
        while not (wanted in self.text if isinstance(wanted, str) else wanted()):
            assert time.monotonic() < deadline, f"waiting for {wanted}:\n{self.text}"
            self._read()
        return self

    def _read(self):
        try:
            self._stream.feed(self.process.read_nonblocking(1 << 16, 0.05))
        except pexpect.TIMEOUT:
            return

    def prompt(self):
        return self.until(lambda: self.line == ">" and "│" in self.lines[-1])

    def type(self, keys):
        self.process.send(keys)
        return self

    def enter(self, command, then):
        """Types a command, and waits for a text that it causes and for the next prompt."""
        return self.prompt().type(command + "\r").until(then).prompt()

    def paste(self, text):
        return self.type("\x1b[200~" + text.replace("\n", "\r") + "\x1b[201~")

    def leave(self):
        self.prompt().type("\x04").process.expect(pexpect.EOF, timeout=_PATIENCE)
        self.process.close()
        return self.process.exitstatus
