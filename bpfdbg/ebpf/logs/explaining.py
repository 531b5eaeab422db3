"""From a pasted log to findings."""

import re

from bpfdbg.ebpf.logs.facts import LoggedStep
from bpfdbg.ebpf.logs.paths import Failure, Log
from bpfdbg.ebpf.logs.tracing import LogTrace
from bpfdbg.ebpf.logs.unwrapping import log_rows
from bpfdbg.ebpf.logs.wording import Diagnosis
from bpfdbg.ebpf.verifier.findings import REMEDIES, Cause, Related, VerifierFinding
from bpfdbg.errors import BpfdbgError, Warn, ignore, quoted

MAX_LOG_SIZE = 16 << 20
"""Of a longer log only the end is read, which is where the verdict is."""
MAX_FINDINGS = 20

_ASK_CHECK = "`load bpf` the program, and run `check`"
_LOADER_FAILURES = (
    (
        r"Operation not permitted|operation not permitted|MEMLOCK",
        "the kernel refused the caller, and did not look at the program",
        "load it as root or with CAP_BPF; before Linux 5.11, also raise `ulimit -l`",
    ),
    (
        r"failed to create map|map '[^']*+': failed to create|map create:|could not open bpf map",
        "a map could not be created",
        "check its type, sizes and flags against what this kernel has",
    ),
    (
        r"BTF is required|failed to find valid kernel BTF|Error loading (?:\.|vmlinux )?BTF",
        "BTF is missing, or was refused",
        "compile with -g, and use a kernel that has /sys/kernel/btf/vmlinux",
    ),
    (
        r"failed to guess program type|missing BPF prog type|legacy map definitions|[Ff]ailed to (?:open|relocate)",
        "the loader could not make a program of the object",
        'name sections as the loader expects, such as `SEC("xdp")` and `SEC(".maps")`',
    ),
    (
        r"[Ff]ailed to attach|[Cc]ould not attach|XDP program already attached|does not support XDP",
        "the program was loaded, but could not be attached",
        "check the device or hook, and what is attached there already",
    ),
)
_REFUSED = re.compile(r"load failed|[Ff]ailed to load|load bpf program failed|rejected: |load program: |BPF_PROG_LOAD")
_LOADERS_WORDS = re.compile(r"libbpf|-- END |Error|HINT|Traceback|Caused by|[Ff]ailed|^[$#] ")


def explain_log(text: str, warn: Warn = ignore) -> list[VerifierFinding]:
    """One finding for each rejection in the text. For an accepted program there is none, and `warn` is told so."""
    if len(text) > MAX_LOG_SIZE:
        warn(f"only the last {MAX_LOG_SIZE >> 20} MiB of the log are read")
    rows = log_rows(text[-MAX_LOG_SIZE:])
    log = Log(rows)
    if not log.failures:
        return _without_a_complaint(log, rows, warn)
    failures = _distinct(log.failures)
    if len(failures) > MAX_FINDINGS:
        warn(f"the log has {len(failures):,} rejections, and only the first {MAX_FINDINGS} are explained")
    return [_explained(failure) for failure in failures[:MAX_FINDINGS]]


def _without_a_complaint(log: Log, rows: list[str], warn: Warn) -> list[VerifierFinding]:
    """The verifier's message is an unknown one, or the loader failed, or nothing did, or the log is not whole."""
    if log.path and log.last_words and (log.has_summary or not _LOADERS_WORDS.search(log.last_words)):
        message = f"the verifier stopped here, with a message that bpfdbg does not know: {quoted(log.last_words, 300)}"
        return [_finding(Diagnosis(Cause.OTHER, message, _ASK_CHECK), log.path)]
    is_finished = log.has_summary and log.ends_well
    is_verified = is_finished and not any("processed 0 insns" in row for row in rows)
    if (is_verified or not log.path) and (failure := _loader_failure(rows)):
        return [failure]
    is_refused = any(map(_REFUSED.search, rows))
    if is_verified and not is_refused:
        if log.stray_words and not _LOADERS_WORDS.search(log.stray_words):
            message = f"the log blames no instruction, but this may be a complaint: {quoted(log.stray_words, 300)}"
            return [_finding(Diagnosis(Cause.OTHER, message, _ASK_CHECK), [])]
        warn("this is the log of a program that the verifier accepted")
        return []
    if is_finished:
        return [_blameless_failure(log, rows)]
    if log.path:
        raise BpfdbgError("the log ends before the verifier's verdict", remedy="paste its last rows too")
    if is_refused:
        remedy = "get the log, as with `bpftool -d prog load`, or with %+v of Go's ebpf.VerifierError"
        raise BpfdbgError("the loader says that the load failed, but the verifier's log is not there", remedy=remedy)
    raise BpfdbgError("found no verifier's log in the text", remedy="it has rows such as `0: (b7) r0 = 0`")


def _blameless_failure(log: Log, rows: list[str]) -> VerifierFinding:
    message = "the load failed, but the log blames no instruction"
    summary = max(index for index, row in enumerate(rows) if "processed " in row)
    if summary > 0 and not log.path:
        message += f"; the row above its summary is {quoted(rows[summary - 1], 300)}"
    remedy = "look at the loader's error: the program's type, its attach point, its BTF or the JIT may be the cause"
    return _finding(Diagnosis(Cause.OTHER, message, remedy), [])


def _loader_failure(rows: list[str]) -> VerifierFinding | None:
    for row in rows:
        for pattern, what, remedy in _LOADER_FAILURES:
            if re.search(pattern, row):
                message = f"this failure is not the verifier's: {what} ({quoted(row, 200)})"
                return _finding(Diagnosis(Cause.OTHER, message, remedy), [])
    return None


def _distinct(failures: list[Failure]) -> list[Failure]:
    """A loader may give a complaint once in short and once in full. The fullest is kept; those with a path go first."""
    if not all(failure.complaint.is_sequel for failure in failures):
        failures = [failure for failure in failures if failure.path or not failure.complaint.is_sequel]
    fullest: dict[tuple[str, int | None], Failure] = {}
    for failure in sorted(failures, key=lambda failure: len(failure.path)):
        words = failure.facts.words
        fullest.pop((words, None), None)
        fullest[words, failure.path[-1].pc if failure.path else None] = failure
    kept = set(fullest.values())
    return sorted((failure for failure in failures if failure in kept), key=lambda failure: not failure.path)


def _explained(failure: Failure) -> VerifierFinding:
    trace = LogTrace(failure.path, failure.opening)
    return _finding(failure.complaint.explain(trace, failure.facts), failure.path)


def _finding(diagnosis: Diagnosis, path: list[LoggedStep]) -> VerifierFinding:
    steps = (step for step in reversed(path) if diagnosis.pc in (None, step.pc))
    here = _related("", next(steps, None))
    order = {step: index for index, step in enumerate(path)}
    notes = [(note, step) for note, step in diagnosis.notes if step]
    notes.sort(key=lambda each: order[each[1]])
    return VerifierFinding(
        diagnosis.cause,
        here.pc if diagnosis.pc is None else diagnosis.pc,
        here.file,
        here.line,
        diagnosis.message,
        diagnosis.remedy or REMEDIES[diagnosis.cause],
        source=here.source,
        related=tuple(_related(note, step) for note, step in notes),
        judgement=diagnosis.judgement,
    )


def _related(note: str, step: LoggedStep | None) -> Related:
    if step is None or step.line is None:
        return Related(note, step.pc if step else None)
    if not step.line.number:
        return Related(note, step.pc, source=step.line.text)
    return Related(note, step.pc, step.line.file, step.line.number, step.line.text)
