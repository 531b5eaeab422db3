"""The part of C that filters are written in, and its near relatives in Go, Rust, Python and JSON.

Nothing is compiled or run: this finds the values of constant expressions, and refuses what it cannot be sure of.

One expression: start with `parser`, which is told what its `names` mean.

- `tokens` are what it reads, once `macros` has expanded them.
- `operands` reads what stands between the operators, with `literals`, `builtins` and `measures`.
- `layouts` reads types, with `attributes` and `placement`.
- `arithmetic` builds the nodes, and `precedence` warns of surprising groupings.
- `unknowns` lists the operands that have no value.

A whole file: start with `builds`.

- `languages` tells which language it is in, and `brackets` makes it a tree.
- `preprocessor` obeys its directives, with `conditions`, `definitions` and `packing`.
- `headers` opens the project's other files, and `system` asks the compiler for the system's.

A file's names: start with `namespace`, which finds the values of constants. `typenames` does so for types, and
`resolving` has the errors that they share.

- `fileset` holds the files and expands their macros, and `given` the user's values for pieces of source.
- `declarations` finds each file's constants and types, the latter with `records`.
- `visibility` tells which of them is meant, with `scopes`, `variables` and `qualifiers`.
- `library` offers what needs no #include, from `target`, `constants`, `structs` and `bpf_header`.
"""
