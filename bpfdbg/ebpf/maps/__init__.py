"""Maps, which outlive a packet.

Start with `world`, which holds a program's maps and gives a loader's access to them. `kinds` is the table of map
types. `base`, `hashes` and `arrays` behave as the kernel's maps do, on top of `table`, which holds their bytes.
`creating` picks among those, `dumps` is bpftool's JSON, and `loader` finds what the kernel must be given.
"""
