"""eBPF programs as text and as raw bytes: everything but object files.

Start with `reading.read_program`, which tells the forms apart, and `disassembly`, which writes them. Both go by
`spellings`, which says how each row of the instruction table is written, and which `statements` reads back.

The readers are `raw`, `assembly`, `arrays` (for C), `objdump`, `xlated` (for bpftool) and `log`. Each fills a `draft`,
and `linking` makes a program of that, with the maps that `storage` finds for its names.

`directives` are our own additions to assembly, and `macros` those of Linux's headers. `listed` is one row as Linux
prints it, and `pasted` is what surrounds a program.
"""
