"""The bpfdbg process: `cli`, without the parts of Python's housekeeping that a short run cannot afford."""

import gc
import os
import sys
from typing import NoReturn


def main() -> NoReturn:
    gc.set_threshold(100_000)  # imports and packets make many objects, and hardly any cycles
    try:
        from bpfdbg import cli

        status = cli.main()
    except KeyboardInterrupt:
        status = 130
    if sys.gettrace() or sys.getprofile():  # a tool that is watching must get to write its report
        sys.exit(status)
    # Everything is flushed and closed by now, and taking LLVM or Z3 apart would take a tenth of the whole run.
    os._exit(status)


if __name__ == "__main__":
    main()
