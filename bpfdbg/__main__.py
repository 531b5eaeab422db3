import sys

from bpfdbg.cli import main

sys.exit(main())
