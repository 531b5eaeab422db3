"""Why a packet got its verdict: the tests on its path, what it did to maps and bytes, and the step that decided.

It stays short: a loop is told by its last turn, and of a very long run only the two ends are looked at.
"""

import itertools
from collections import Counter
from collections.abc import Iterator
from functools import cached_property

from bpfdbg.ebpf.debugging.filter import EbpfFilter
from bpfdbg.ebpf.debugging.lines import line_near
from bpfdbg.ebpf.debugging.trace import EbpfTrace
from bpfdbg.ebpf.engine.effects import Access, Area, Resize
from bpfdbg.ebpf.explaining import calls, changes, narration
from bpfdbg.ebpf.explaining.comparisons import BranchTest, Topic, comparison
from bpfdbg.ebpf.explaining.deciding import deciding_step
from bpfdbg.ebpf.explaining.hints import Case, hints
from bpfdbg.ebpf.explaining.provenance import REACH, BitProvenance
from bpfdbg.ebpf.explaining.trials import Trials
from bpfdbg.ebpf.explaining.unwritten import unwritten_notes
from bpfdbg.machine.outcomes import Explanation, Reason
from bpfdbg.text.styled import counted

_MOST_REPEATS = 3
_MOST_REASONS = 40


class Account:
    """Raises the trace's error, if it has one."""

    def __init__(self, trace: EbpfTrace, filter: EbpfFilter) -> None:
        self._trace = trace
        self._filter = filter
        self._outcome = trace.recording.outcome
        self._provenance = BitProvenance(trace)
        self._unread = range(REACH, max(trace.last - REACH, REACH))
        self._steps = [*range(min(REACH, trace.last)), *range(self._unread.stop, trace.last)]
        found = (comparison(self._provenance, step) for step in self._steps)
        self._tests = {test.step: test for test in found if test}

    @cached_property
    def _deciding(self) -> int:
        trials = Trials(self._trace, self._filter)
        step = deciding_step(self._provenance, list(self._tests.values()), self._steps, trials)
        test = self._tests.get(step)
        if test is None or test.topic is not Topic.ENTRY or test.call is None or test.call in self._unread:
            return step
        return test.call  # the look-up says more than the test of its result

    def explanation(self) -> Explanation:
        case = Case(self._provenance, list(self._tests.values()), self._steps, Trials(self._trace, self._filter))
        return Explanation(self._verdict(), self._reasons(), hints(case), notes=unwritten_notes(self._trace))

    def deciding_reason(self) -> str:
        step = self._deciding
        if step == self._trace.last:
            return narration.effect(self._provenance, step)
        return "; ".join(self._told(step))

    def _verdict(self) -> str:
        trace = self._trace
        if trace.result is None:
            return "the program faults, so there is no result"
        fate = narration.fate(trace)
        return f"the result is {narration.result(trace)}, so at `{trace.attach.name}` the packet {fate}"

    def _reasons(self) -> list[Reason]:
        trace = self._trace
        told = [*self._path(), *self._packet_changes(), *self._tag_change()]
        if self._unread:
            told.append((self._unread.start, f"... {counted(len(self._unread), 'step')} are not told"))
        told.sort(key=lambda each: each[0])
        told.append((trace.last, narration.ending(self._provenance)))
        reasons = []
        is_marked = False
        for step, text in self._shortened(told):
            line = line_near(trace.program, trace.pc(step))
            deciding = step == self._deciding and not is_marked
            is_marked |= deciding
            reasons.append(Reason(step, line.place if line else str(trace.pc(step)), text, deciding, line))
        return reasons

    def _shortened(self, told: list[tuple[int, str]]) -> Iterator[tuple[int, str]]:
        half = _MOST_REASONS // 2

        def is_kept(index: int) -> bool:
            return index < half or index >= len(told) - half or told[index][0] == self._deciding

        for kept, indexes in itertools.groupby(range(len(told)), is_kept):
            run = [told[index] for index in indexes]
            if kept or len(run) == 1:
                yield from run
            else:
                first_step, _ = run[0]
                yield first_step, f"... {len(run)} more; `trace` shows every step"

    def _path(self) -> Iterator[tuple[int, str]]:
        trace = self._trace
        notable = self._without_implied([step for step in self._steps if self._is_notable(step)])
        times = Counter(map(trace.pc, notable))
        last_times = {trace.pc(step): step for step in notable}
        said = set()
        for step in notable:
            pc = trace.pc(step)
            repeats = times[pc] > _MOST_REPEATS
            if repeats and step not in (last_times[pc], self._deciding):
                continue
            for text in self._told(step):
                if step in self._tests and text in said and step != self._deciding:
                    continue
                said.add(text)
                if repeats and step == last_times[pc]:
                    text += f" ({'one of over' if self._unread else 'the last of'} {times[pc]:,} times)"
                yield step, text

    def _without_implied(self, steps: list[int]) -> list[int]:
        """A field that is found equal to something needs no other test told, nor a length that a longer one follows."""
        matched = {(test.subject.name, test.value) for test in self._tests.values() if test.constant == test.value}
        kept = []
        for step, following in itertools.zip_longest(steps, steps[1:]):
            test = self._tests.get(step)
            if test and step != self._deciding and step not in self._near_misses:
                if test.is_mismatch and test.subject.is_field and (test.subject.name, test.value) in matched:
                    continue
                if _is_long_enough(test) and _is_long_enough(self._tests.get(following)):
                    continue
            kept.append(step)
        return kept

    def _is_notable(self, step: int) -> bool:
        if step == self._deciding:
            return True
        if test := self._tests.get(step):
            return test.topic is Topic.VALUE or (test.topic is Topic.ROUTINE and test.call is None)
        effects = self._trace.recording[step].effects
        return any(not isinstance(effect, Access) or _is_lasting(effect) for effect in effects)

    def _told(self, step: int) -> list[str]:
        if test := self._tests.get(step):
            return [test.wanted if step in self._near_misses else test.text]
        told = calls.deeds(self._provenance, step)
        for effect in self._trace.recording[step].effects:
            if isinstance(effect, Access) and _is_lasting(effect):
                told.append(changes.written(self._trace, self._provenance.names, step, effect))
        return told or [narration.effect(self._provenance, step)]

    @cached_property
    def _near_misses(self) -> set[int]:
        """For a packet that fails: the deciding test, and the failed tests of the same value just before it."""
        deciding = self._tests.get(self._deciding)
        if deciding is None or self._trace.passed:
            return set()
        trials = Trials(self._trace, self._filter)

        def is_alike(test: BranchTest) -> bool:
            return deciding.is_mismatch and test.is_mismatch and test.subject.name == deciding.subject.name

        earlier = [test for test in reversed(self._tests.values()) if test.step < deciding.step]
        alike = itertools.takewhile(is_alike, earlier)
        return {deciding.step, *(test.step for test in alike if trials.ends_differently(test, 0))}

    def _tag_change(self) -> Iterator[tuple[int, str]]:
        tag = self._outcome.tag
        if tag == self._trace.view.tag:
            return
        helpers = ((step, self._trace.recording[step].call) for step in reversed(self._steps))
        step = next((step for step, call in helpers if call and "vlan" in call.name), 0)
        yield step, f"the packet is now tagged with VLAN {tag.vlan}" if tag else "the packet's VLAN tag is gone"

    def _packet_changes(self) -> Iterator[tuple[int, str]]:
        """Each field's change from first to last, told at the step that last wrote it."""
        trace = self._trace
        view = trace.view
        writers: dict[int, int] = {}
        latest = max(trace.last - 1, 0)
        is_resized = len(self._outcome.output) != len(view.data)
        for step in self._steps:
            for effect in trace.recording[step].effects:
                if isinstance(effect, Resize):
                    is_resized = True
                    latest = step
                elif isinstance(effect, Access) and effect.new and effect.place.area is Area.PACKET:
                    writers |= dict.fromkeys(range(effect.place.offset, effect.place.offset + effect.size), step)
                    latest = step
        old = view.frame
        new = view.head + self._outcome.output
        if is_resized:
            yield from ((latest, text) for text in changes.by_header(old, new, view.link))
            return
        by_line: dict[object, list[tuple[int, changes.FieldChange]]] = {}
        for change in changes.in_place(self._provenance.names.layout(0), old, new, len(view.head)):
            step = max((writers[offset] for offset in change.span if offset in writers), default=latest)
            by_line.setdefault(line_near(trace.program, trace.pc(step)) or step, []).append((step, change))
        for group in by_line.values():
            yield max(step for step, _ in group), f"changes {changes.listed([change for _, change in group])}"


def _is_long_enough(test: BranchTest | None) -> bool:
    return test is not None and test.topic is Topic.ROUTINE and test.is_of_length


def _is_lasting(access: Access) -> bool:
    """A change to a map, a global or the context."""
    return access.new not in (None, access.old) and access.place.area in (Area.VALUE, Area.CONTEXT)
