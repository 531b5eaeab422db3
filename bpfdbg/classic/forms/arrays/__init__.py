"""Programs as arrays in C, Go, Rust, Python and JSON.

Start with `reading`. It makes a `unit` of the file, `finding` picks the array, `elements` reads its instructions, and
`patches` warns if code changes them later. `shapes` knows how one instruction may be written, with the file's own
`helpers` and `constructors` and with `golang`'s types. `expansions` expands macros that stand for instructions, and
`holders` finds a program that only a macro holds.

`plain` is a short cut past all that, for an array just as a tool prints it. `spelling` goes the other way,
from an opcode to C.
"""
