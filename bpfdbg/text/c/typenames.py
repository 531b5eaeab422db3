"""The types that a source declares, and those of its variables. Each is laid out when it is first used."""

from collections.abc import Callable, Mapping
from typing import Protocol

from bpfdbg.text.c.declarations import STORAGE_WORDS, FileDeclarations, WrittenType
from bpfdbg.text.c.fileset import FileSet
from bpfdbg.text.c.languages import C
from bpfdbg.text.c.layouts import TypeReader
from bpfdbg.text.c.names import Names
from bpfdbg.text.c.parser import ExpressionParser
from bpfdbg.text.c.placement import TypeLayout
from bpfdbg.text.c.records import known_packing
from bpfdbg.text.c.resolving import DeclarationChain, conflict_error, run_time_error
from bpfdbg.text.c.structs import built_in
from bpfdbg.text.c.tokens import Token, TokenStream
from bpfdbg.text.c.visibility import Use, visible_types


class UndeclaredTypes(Protocol):
    """The types that a source may use without declaring them."""

    structs: Mapping[str, str]

    def layout(self, name: str) -> TypeLayout | None: ...


class TypeNames:
    """`names` gives what is needed to read the expressions inside a type, such as an array's length."""

    def __init__(
        self, files: FileSet, library: UndeclaredTypes, chain: DeclarationChain, names: Callable[[Use], Names]
    ) -> None:
        self.files = files
        self._library = library
        self._chain = chain
        self._names = names
        self._layouts: dict[tuple[FileDeclarations, WrittenType], TypeLayout] = {}

    def _alias(self, name: str) -> str | None:
        """The integer type that any file of a Go or Rust project makes the name stand for."""
        for file in self.files.project():
            if name in file.qualifiers.types:
                return file.qualifiers.types[name]
        return None

    def is_type(self, use: Use, name: str) -> bool:
        if use.file.language is not C:
            return self._alias(name) is not None
        return any(visible_types(files, use, name) for files in self.files.tiers(use))

    def layout(self, use: Use, name: str) -> TypeLayout | None:
        """`name` is a typedef's, or a tag with `struct` before it. C++ may leave that out."""
        tag = name.removeprefix("struct ")
        if use.file.language is not C:
            alias = self._alias(name)
            if alias is None:
                return None
            return self._reader(TokenStream(use.file.code, [Token(alias, use.offset)], 0), use).whole()
        for files in self.files.tiers(use):
            for spelling in (name, f"struct {tag}"):
                if found := visible_types(files, use, spelling):
                    return self._agreed_layout(found, spelling)
        if written := built_in(name, self._library.structs) or built_in(tag, self._library.structs):
            return self._reader(written, use).whole()
        return self._library.layout(name)

    def _agreed_layout(self, found: list[tuple[FileDeclarations, WrittenType]], name: str) -> TypeLayout:
        texts = {" ".join(file.code.text[slice(*written.span)].split()) for file, written in found}
        if len(texts) > 1:
            places = [Use(file, written.span.start) for file, written in found]
            remedy = "`define` what chooses between them, or remove one"
            raise conflict_error(places, name, "is declared in more than one way", remedy)
        key = found[0]
        if key not in self._layouts:
            file, written = key
            use = Use(file, written.span.start)
            self._layouts[key] = self._chain.resolve(key, name, use, lambda: self._laid_out(use, written, name))
        return self._layouts[key]

    def _laid_out(self, use: Use, written: WrittenType, name: str) -> TypeLayout:
        file = use.file
        file.preprocessor.refuse_doubts(*written.span)
        stream = self.files.stream(file, written.span)
        reader = self._reader(stream, use)
        if any(token.text == "{" for token in stream.tokens):
            limits = {file.preprocessor.packing_at(offset) for offset in written.span}
            limit = limits.pop() if len(limits) == 1 else None
            reader.packing = known_packing(file.code, name, use.offset, limit)
        return reader.whole(written.has_declarator)

    def _reader(self, stream: TokenStream, use: Use) -> TypeReader:
        return ExpressionParser(stream, self._names(use)).types

    def variable(self, use: Use, token: Token) -> TokenStream | None:
        """The declaration of a C variable, for its size; None if the name is not one."""
        offsets = list(use.file.variables.bindings(token.text, use.offset))
        if not offsets:
            return None
        local = [offset for offset in offsets if use.file.scopes.function_around(offset)]
        candidates = local or offsets
        span = use.file.variables.declaration(candidates[0]) if len(candidates) == 1 else None
        if span is None:
            raise run_time_error(use.file, offsets[0], token.text)
        stream = self.files.stream(use.file, span)
        stream.drop(STORAGE_WORDS)
        return stream
