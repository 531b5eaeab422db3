"""The commands. Each is declared once; dispatch, help, completion and the manual all come from the declaration."""

from bpfdbg.commands import breakpoints, explaining, listing, loading, moving, session, settings, solving  # noqa: F401
