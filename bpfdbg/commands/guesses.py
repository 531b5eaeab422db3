"""Words that people bring from gdb, tcpdump and bpftool, or just guess, and what to type here.

None of them is accepted, so none takes a prefix from a real word. Each only gives its error a remedy.
"""


def _for(words: str, remedy: str) -> dict[str, str]:
    return dict.fromkeys(words.split(), remedy)


def _called(words: str, here: str) -> dict[str, str]:
    return _for(words, f"here that is `{here}`")


_PACKET_BYTES = "`x/64xb 0` shows the packet's bytes"

REMEDIES = {
    "command": {
        **_called("rwatch awatch", "watch [k:n]"),
        **_called("layout tui refresh", "context"),
        **_called("file", "load bpf FILE"),
        **_called("filter", "load expr TEXT"),
        **_called("show", "set"),
        **_called("back prev previous undo", "step -1"),
        **_called("goto", "select N"),
        **_called("regs registers", "info registers"),
        **_called("stack", "backtrace"),
        **_called("explain", "why"),
        **_called("assert", "expect"),
        **_called("? man", "help"),
        **_called("apropos", "help WORD"),
        **_for("jump return call", "a run cannot be altered, but `finish function` leaves a call"),
        **_for("kill restart reset", "`start` begins again"),
        **_for("hexdump xxd", _PACKET_BYTES),
        "commands": "`display` shows an expression at every stop",
    },
    "load": {
        **_called("seccomp profile policy filter program prog object obj elf xdp tc asm", "load bpf FILE"),
        **_called("capture packets pcapng", "load pcap FILE"),
        **_called("strace audit log", "load syscalls FILE"),
        **_called("tcpdump expression", "load expr TEXT"),
        **_called("interface", "load live INTERFACE"),
    },
    "info": {
        **_called("map maps", "maps"),
        **_called("line source", "frame"),
        **_called("program", "info"),
        **_for("globals variables", "`maps` lists the sections of globals, and `map .bss` shows one"),
        "functions": "Tab after `breakpoint` lists them",
    },
    "format": {
        **_called("-d", "disassemble"),
        **_called("-dd", "dump c"),
        **_called("iptables tc", "dump bytecode"),
        **_for("packet hex", _PACKET_BYTES),
    },
    "verdict": {
        **_called("drop dropped deny denied reject rejected", "fail"),
        **_called("accept accepted allow allowed match", "pass"),
        "if": "`breakpoint pass if EXPR` and `breakpoint fail if EXPR` stop at such packets",
    },
    "thing to do to a map": {
        **_called("add update insert put", "map MAP set KEY VALUE"),
        **_called("get lookup", "print MAP[KEY]"),
        **_called("dump show list", "map MAP"),
        **_called("remove", "map MAP delete KEY"),
    },
}
"""By the kind of word, which is named as in `released`."""
