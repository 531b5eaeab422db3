"""The bpfdbg process: `cli`, with the garbage collector kept out of the way."""

import gc
import sys


def main() -> int:
    # Imports and packets make many objects and hardly any cycles. Collecting at the usual rate, and once more over
    # everything at exit, takes a fifth of a short run.
    gc.set_threshold(100_000)
    from bpfdbg import cli

    try:
        return cli.main()
    finally:
        gc.freeze()


if __name__ == "__main__":
    sys.exit(main())
