"""The function that is compiled: a loop over the records in a buffer, with each variant's program in its body.

status scan(const u8 *buffer, u64 *state, const u64 *interfaces, u64 *found)
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from bpfdbg.capture.direction import Direction, left_out_by
from bpfdbg.capture.packet import ETHERNET
from bpfdbg.capture.vantage import Vantage
from bpfdbg.capture.views import Unseen
from bpfdbg.machine.algebra import Truth, Value
from bpfdbg.machine.native.builder import BYTE, LONG, WORD, Block, Builder
from bpfdbg.machine.native.copying import Copier, delivered_size
from bpfdbg.machine.native.datagrams import Ascent
from bpfdbg.machine.native.direction import goes_other_way
from bpfdbg.machine.native.packet_run import CompiledVerdict, Surroundings, run_packet
from bpfdbg.machine.native.plan import FOUND_CELLS, MAX_FOUND, Cell, Column, Plan, Rules, Status, Variant
from bpfdbg.machine.native.records import Record, Walk, next_record
from bpfdbg.machine.native.views import Seen, see

FUNCTION = "scan"
FIRST_LINE = 2
"""In annotated code the source line of instruction pc is pc + FIRST_LINE, and that of the record walk is 1."""

_INPUTS = (Cell.END, Cell.LIMIT, Cell.INTERFACES, Cell.ANNOUNCED, Cell.LENT, Cell.COPIES)
_OUTPUTS = (Cell.START, Cell.NUMBER, Cell.PASSES, Cell.CUT, Cell.FOUND, Cell.FILLED, Cell.COPIED)


def build(plan: Plan) -> tuple[Any, list[str]]:
    """The module, and the reasons that its cells from Cell.SKIPPED on stand for."""
    module = ir.Module("bpfdbg")
    signature = ir.FunctionType(WORD, [kind.as_pointer() for kind in (BYTE, LONG, LONG, LONG)])
    function = ir.Function(module, signature, FUNCTION)
    function.attributes.add("nounwind")
    for argument in function.args:
        argument.add_attribute("noalias")
    b = Builder(function.append_basic_block("entry"))
    mark = _line_marker(module, b) if plan.annotated else lambda pc: None
    mark(None)
    loop = _RecordLoop(b, plan, mark)
    loop.emit()
    return module, list(loop.skips)


class _RecordLoop:
    """The state's cells are read into locals once, and written back on the way out."""

    def __init__(self, b: Builder, plan: Plan, mark: Callable[[int | None], None]) -> None:
        self.b = b
        self._plan = plan
        self._mark = mark
        self._buffer, self._state, self._interfaces, self._found_list = b.function.args
        self._inputs = {index: b.load(self._cell(index)) for index in _INPUTS}
        self._outputs = {index: b.variable(b.load(self._cell(index))) for index in _OUTPUTS}
        self._again = b.new_block("record")
        self._advance = b.new_block("advance")
        self._exits = {status: b.new_block(status.name.lower()) for status in Status}
        self._hands_over = self._exits[Status.HANDS_OVER]
        self.skips: dict[str, Block] = {}

    def emit(self) -> None:
        b = self.b
        b.branch(self._again)
        b.position_at_end(self._again)
        number = b.load(self._outputs[Cell.NUMBER])
        b.leave_if(b.test(number, ">=", self._inputs[Cell.LIMIT]), self._hands_over)
        b.leave_if(b.test(b.load(self._outputs[Cell.FOUND]), ">=", MAX_FOUND), self._hands_over)
        record = next_record(b, self._plan.framing, self._walk())
        if rules := self._plan.rules:
            choice = b.switch(record.column(b, Column.VARIANT), self._hands_over)
            for index in range(len(self._plan.variants)):
                b.begin_case(choice, index)
                self._judge(rules, index, record, number)
                b.branch(self._advance)
        else:
            b.branch(self._advance)

        b.position_at_end(self._advance)
        b.store(record.following, self._outputs[Cell.START])
        b.increase(self._outputs[Cell.NUMBER], LONG(1))
        b.branch(self._again)
        self._return()

    def _cell(self, index: int) -> Value:
        return self.b.at(self._state, int(index))

    def _walk(self) -> Walk:
        return Walk(
            self._buffer,
            start=self._outputs[Cell.START],
            end=self._inputs[Cell.END],
            interfaces=self._interfaces,
            interface_count=self._inputs[Cell.INTERFACES],
            again=self._again,
            needs_data=self._exits[Status.NEEDS_DATA],
            hands_over=self._hands_over,
        )

    def _judge(self, rules: Rules, index: int, record: Record, number: Value) -> None:
        b = self.b
        variant = self._plan.variants[index]
        if rules.direction is not Direction.BOTH:
            is_skipped = goes_other_way(b, rules.direction, variant.link, record, self._hands_over)
            b.go_if(is_skipped, self._skipping(left_out_by(rules.direction)))
        around = Surroundings(
            self._see(rules.attach.vantage, variant.link, record),
            record,
            variant.link,
            number,
            announced=self._inputs[Cell.ANNOUNCED],
            lent=self._inputs[Cell.LENT],
            guesses=self._plan.guesses,
            results=self._cell(Cell.RESULTS),
            counters=self._cell(self._plan.first_counter(index)),
            hands_over=self._hands_over,
            mark=self._mark,
        )
        verdict = run_packet(b, rules, variant.program, around)
        if rules.events and verdict.output:
            b.leave_if(verdict.output.has_events(), verdict.hands_over)
        done = b.new_block("judged")
        if rules.verdict is not None or variant.rival:
            b.go_if(b.negated(_matters(b, rules, variant, around, verdict)), done)
            self._deliver(rules, around, verdict, done)
        b.branch(done)
        b.position_at_end(done)
        b.increase(self._outputs[Cell.PASSES], b.resized(verdict.passed, 64))
        b.increase(self._outputs[Cell.CUT], b.resized(verdict.cut, 64))

    def _deliver(self, rules: Rules, around: Surroundings, verdict: CompiledVerdict, done: Block) -> None:
        """A packet that matters is copied if it can be, and otherwise listed as found.

        One that the program has touched cannot be listed: only the interpreter tells what became of it.
        """
        b = self.b
        record = around.record
        if output := verdict.output:
            with b.if_then(output.is_touched()):
                if rules.copied_as and _is_whole_frame(rules, around):
                    rewritten = output.rewritten(record)
                    self._copy(rules, rewritten, rewritten.captured, verdict.hands_over)
                    b.branch(done)
                else:
                    b.branch(verdict.hands_over)
        if rules.copied_as:
            not_copied = b.new_block("not_copied")
            size = record.captured
            if rules.cuts_copies:
                size = delivered_size(b, rules.attach, record, around.seen, verdict.result, not_copied)
            self._copy(rules, record, size, not_copied)
            b.branch(done)
            b.position_at_end(not_copied)
        self._note_found(around.number, verdict.result)

    def _see(self, vantage: Vantage, link: int, record: Record) -> Seen:
        if vantage.has_whole_frame or not vantage.is_on_device:
            return see(self.b, vantage, link, record, self._hands_over)
        return Ascent(self.b, vantage, self._hands_over, self._skipping).see(link, record)

    def _skipping(self, why: Unseen) -> Block:
        b = self.b
        if why.reason not in self.skips:
            block = b.new_block("skip")
            with b.goto_block(block):
                b.increase(self._cell(Cell.SKIPPED + len(self.skips)), LONG(1))
                b.branch(self._advance)
            self.skips[why.reason] = block
        return self.skips[why.reason]

    def _copy(self, rules: Rules, record: Record, size: Value, otherwise: Block) -> None:
        """To keep their order, no packet is copied after one that was found."""
        b = self.b
        b.leave_if(b.test(b.load(self._outputs[Cell.FOUND]), "!=", 0), otherwise)
        copier = Copier(b, record, self._inputs[Cell.COPIES], self._outputs[Cell.FILLED], otherwise)
        copier.copy(rules.copied_as, size)
        b.increase(self._outputs[Cell.COPIED], LONG(1))

    def _note_found(self, number: Value, result: Value) -> None:
        b = self.b
        found = self._outputs[Cell.FOUND]
        entry = b.at(self._found_list, b.mul(b.load(found), LONG(FOUND_CELLS)))
        b.store(b.load(self._outputs[Cell.START]), entry)
        b.store(number, b.at(entry, 1))
        b.store(b.resized(result, 64), b.at(entry, 2))
        b.increase(found, LONG(1))

    def _return(self) -> None:
        b = self.b
        for status, block in self._exits.items():
            b.position_at_end(block)
            for index, variable in self._outputs.items():
                b.store(b.load(variable), self._cell(index))
            b.ret(WORD(int(status)))


def _matters(b: Builder, rules: Rules, variant: Variant, around: Surroundings, verdict: CompiledVerdict) -> Truth:
    """Whether the packet has the wanted verdict, or another than the rival's."""
    if variant.rival is None:
        return verdict.passed if rules.verdict else b.negated(verdict.passed)
    other = run_packet(b, rules, variant.rival, around)
    if rules.attach.by_whole_result:
        return b.test(verdict.result, "!=", other.result)
    return b.test(verdict.passed, "!=", other.passed)


def _is_whole_frame(rules: Rules, around: Surroundings) -> bool:
    """Whether the program's output is all that is saved, and is saved uncut."""
    return around.link == ETHERNET and around.seen.frame is None and not rules.attach.meaning.cut_fate


def _line_marker(module: Any, b: Builder) -> Callable[[int | None], None]:
    """Sets up debug information, through which optimised machine code still says where it came from."""
    file = module.add_debug_info("DIFile", {"filename": "bpf", "directory": ""})
    unit = module.add_debug_info(
        "DICompileUnit",
        {"language": ir.DIToken("DW_LANG_C"), "file": file, "emissionKind": ir.DIToken("LineTablesOnly")},
        is_distinct=True,
    )
    kind = module.add_debug_info("DISubroutineType", {"types": module.add_metadata([])})
    scope = module.add_debug_info(
        "DISubprogram", {"name": FUNCTION, "file": file, "line": 1, "type": kind, "unit": unit}, is_distinct=True
    )
    module.add_named_metadata("llvm.dbg.cu", unit)
    module.add_named_metadata("llvm.module.flags", [WORD(2), "Debug Info Version", WORD(3)])
    b.function.set_metadata("dbg", scope)

    def mark(pc: int | None) -> None:
        line = 1 if pc is None else pc + FIRST_LINE
        b.debug_metadata = module.add_debug_info("DILocation", {"line": line, "column": 1, "scope": scope})

    return mark
