"""The command that shows what Linux's JIT compiler makes."""

from typing import TYPE_CHECKING

from bpfdbg import files
from bpfdbg.capture.attach import PACKETS
from bpfdbg.classic.sources import ClassicSource
from bpfdbg.commands.arguments import FILE, MAX_TOOL_OUTPUT, ebpf_source, flag
from bpfdbg.commands.registry import Group, command
from bpfdbg.debugger.debugger import Debugger
from bpfdbg.errors import BpfdbgError
from bpfdbg.text.styled import Answer, Line, text_answer

if TYPE_CHECKING:
    from bpfdbg.ebpf.kernel.loads import Order

_OPCODES = flag("-o", "with the opcodes")


@command("disassemble jit", Group.LISTING, _OPCODES, FILE.optional, example="disassemble jit pcaps/jit.log")
def disassemble_jit(debugger: Debugger, opcodes: str | None, path: str | None) -> Answer:
    """List the machine code of Linux's JIT compiler.

    FILE is a kernel log, whose last image is listed, for x86-64 or arm64. Without one, this kernel compiles the loaded
    program, which needs root; a classic program is translated first, as by `dump ebpf`. `-o` adds the opcodes.
    """
    from bpfdbg.ebpf.jit.listing import require_capstone

    require_capstone()
    return _from_log(debugger, path, bool(opcodes)) if path else _from_this_kernel(debugger, bool(opcodes))


def _from_log(debugger: Debugger, path: str, with_opcodes: bool) -> Answer:
    from bpfdbg.ebpf.jit.listing import listing
    from bpfdbg.ebpf.jit.logs import last_image
    from bpfdbg.text.source import decode

    text = decode(debugger.read_input(path, MAX_TOOL_OUTPUT))
    image, detail = last_image(text, files.display_name(path), debugger.warn)
    size = len(image.code)
    lines: list[Line] = [f"{size} bytes emitted from JIT compiler{detail}", *listing([image], with_opcodes)]
    return text_answer(lines, bytes=size, processor=image.processor)


def _from_this_kernel(debugger: Debugger, with_opcodes: bool) -> Answer:
    from bpfdbg.ebpf.jit.listing import listing
    from bpfdbg.ebpf.kernel.compiled import compiled, kernel_symbols

    if debugger.source is None:
        raise BpfdbgError("no program is loaded", remedy="load one, or give a kernel log: `disassemble jit FILE`")
    is_classic = isinstance(debugger.source, ClassicSource)
    images = compiled(_order(debugger), debugger.warn)
    symbols = kernel_symbols() | {image.address: image.name for image in images if image.address}
    size = sum(len(image.code) for image in images)
    lines: list[Line] = [f"{size} bytes emitted from this kernel's JIT compiler"]
    if is_classic:
        lines.append([("note", "for bpfdbg's translation to eBPF; Linux makes its own, which it does not show")])
    lines += listing(images, with_opcodes, lambda address: symbols.get(address, ""))
    return text_answer(lines, bytes=size, processor=images[0].processor, translated=is_classic)


def _order(debugger: Debugger) -> "Order":
    from bpfdbg.ebpf.debugging.verifying import order_for
    from bpfdbg.ebpf.kernel.loads import Order
    from bpfdbg.ebpf.maps.world import World
    from bpfdbg.translation import translate

    source = debugger.loaded_source()
    if not isinstance(source, ClassicSource):
        return order_for(ebpf_source(debugger, "disassemble jit"), debugger.setup)._replace(with_lines=True)
    if debugger.attach.inputs is not PACKETS:
        raise BpfdbgError(
            "the kernel does not show the code of a seccomp filter, and bpfdbg translates only socket filters",
            remedy="give a kernel log that has its image",
        )
    program = translate(source.current_program(debugger.setup))
    lines = {pc: line._replace(file="", text=f"l{line.number}: {line.text}") for pc, line in program.lines.items()}
    return Order(World.of(program._replace(lines=lines)), program.type, with_lines=True)
