"""The provers, each in a process of its own, so that any of them can be killed at any moment.

A `Racer` is started on an encoding, and what its process writes is fed to `read` until that gives an `Answer`. Anything
but a clear "sat" or "unsat" is "unknown".
"""

from __future__ import annotations

import logging
import math
import os
import re
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import cvc5
import z3

from blockaid.query.logic import codec
from blockaid.solverfarm.certify import syntax
from blockaid.solverfarm.certify.encoding import Encoding
from blockaid.solverfarm.processes import Child, write_all

_logger = logging.getLogger(__name__)
_CHECKS_PER_PROCESS = 20_000  # Z3 keeps every symbol that it has ever seen
_TPTP_STATUS = re.compile(r"^[%#] SZS status (\w+)", re.MULTILINE)
_TPTP_LABEL = re.compile(r"file\([^,()]*,\s*'?(l\d+)'?\)")  # Vampire quotes it from 5.1 on


@codec.record
class Status(StrEnum):
    UNSAT = "unsat"  # the formula has no model, so the query is compliant
    SAT = "sat"
    UNKNOWN = "unknown"  # also after a time-out or a crash


@dataclass(frozen=True)
class Answer:
    status: Status
    core: tuple[str, ...] = ()  # the labels of the sentences that a proof used
    prover: str = ""


def _smt_answer(output: str, run: Callable[[str], str], wants_core: bool) -> Answer:
    status = Status(output) if output in ("sat", "unsat") else Status.UNKNOWN
    core = run("(get-unsat-core)").strip("()").split() if status == Status.UNSAT and wants_core else []
    return Answer(status, tuple(core))


def read_tptp_answer(output: str) -> tuple[Status, list[str]]:
    """The status, and the labels in the proof if there is one. A proof that is cut off counts as unknown."""
    found = _TPTP_STATUS.search(output)
    if found and found[1] in ("Unsatisfiable", "ContradictoryAxioms") and "SZS output end" in output:
        return Status.UNSAT, sorted(set(_TPTP_LABEL.findall(output)))
    return Status.SAT if found and found[1] == "Satisfiable" else Status.UNKNOWN, []


class Z3Session:
    """Z3 in this process. Scopes are ten times cheaper than fresh solvers, for problems as small as ours."""

    def __init__(self) -> None:
        # Instantiate by triggers alone: model-based instantiation finds no model of these formulas, and takes long.
        z3.set_param("smt.mbqi", False, "auto_config", False)
        self._context = z3.Context()
        self.run("(set-option :produce-unsat-cores true)(push)(check-sat)(pop)")

    def run(self, script: str) -> str:
        output: str = z3.Z3_eval_smtlib2_string(self._context.ref(), script)
        if "(error" in output:  # Z3 would carry on without the assertion
            raise RuntimeError(output)
        return output.strip()

    def check(self, seconds: float, assuming: tuple[str, ...] = (), wants_core: bool = True) -> Answer:
        limit = f"(set-option :timeout {max(1, round(seconds * 1000))})" if seconds else ""
        return _smt_answer(self.run(f"{limit}(check-sat-assuming ({' '.join(assuming)}))"), self.run, wants_core)


def reply(answer: Answer) -> None:
    """From a racer's process."""
    write_all(1, codec.pack((answer.status, answer.core)))


def _serve_z3() -> None:
    session, requests = Z3Session(), codec.unpacker()
    while data := os.read(0, 1 << 20):
        requests.feed(data)
        for text, wants_core in requests:
            session.run(f"(push){text}")
            reply(session.check(0, wants_core=wants_core))
            session.run("(pop)")


def _run_cvc5(text: str, wants_core: bool, seconds: float) -> None:
    solver = cvc5.Solver(cvc5.TermManager())
    solver.setOption("produce-unsat-cores", str(wants_core).lower())
    solver.setOption("tlimit-per", str(math.ceil(seconds * 1000)))
    parser = cvc5.InputParser(solver)

    def run(script: str) -> str:
        parser.setStringInput(cvc5.InputLanguage.SMT_LIB_2_6, script, "check")
        outputs = []
        while not (command := parser.nextCommand()).isNull():
            outputs.append(command.invoke(solver, parser.getSymbolManager()))
        return "".join(outputs).strip()

    reply(_smt_answer(run(f"(set-logic UFLRA){text}(check-sat)"), run, wants_core))


class Racer:
    """Runs in a fork made for one race, and answers in msgpack."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.child: Child | None = None
        self._answers = codec.unpacker()

    def start(self, encoding: Encoding, seconds: float) -> Child:
        raise NotImplementedError

    def _fork(self, run: Callable[[], None]) -> Child:
        self.child, self._answers = Child(run), codec.unpacker()
        return self.child

    def read(self, data: bytes) -> Answer | None:
        """The answer, once it is whole. Empty data means that the process has ended."""
        self._answers.feed(data)
        for status, core in self._answers:
            return Answer(status, core, self.name)
        return None if data else Answer(Status.UNKNOWN, prover=self.name)

    def finish(self, has_answered: bool) -> None:
        """Called when its part in a race is over."""
        self.stop()

    def stop(self) -> None:
        if self.child is not None:
            self.child.kill()
            self.child = None


class Z3(Racer):
    """Stays warm between races that it finishes, and is replaced at once when it is killed."""

    def __init__(self) -> None:
        super().__init__("z3")
        self._checks = 0
        self._fork(_serve_z3)

    def start(self, encoding: Encoding, seconds: float) -> Child:
        request = codec.pack((syntax.smtlib(encoding), bool(encoding.labelled)))
        self._checks += 1
        assert self.child is not None
        try:
            write_all(self.child.input, request)
        except BrokenPipeError:
            self.finish(has_answered=False)
            write_all(self.child.input, request)
        return self.child

    def finish(self, has_answered: bool) -> None:
        if not has_answered or self._checks >= _CHECKS_PER_PROCESS:
            self.stop()
            self._checks = 0
            self._fork(_serve_z3)


class Cvc5(Racer):
    def start(self, encoding: Encoding, seconds: float) -> Child:
        return self._fork(lambda: _run_cvc5(syntax.smtlib(encoding), bool(encoding.labelled), seconds))


class TptpProver(Racer):
    """Vampire or E, as an external program that reads TPTP on standard input."""

    def __init__(self, name: str, program: str) -> None:
        super().__init__(name)
        self._program = program
        self._output = b""
        self._has_warned = False

    def command(self, seconds: float) -> list[str]:
        limit = math.ceil(seconds)
        if self.name == "vampire":
            # 5.0 names the axioms of a proof only on request. 5.1 always does, and no longer knows the option.
            naming = "--ignore_missing on --output_axiom_names on"
            options = f"--input_syntax tptp --proof tptp {naming} --time_limit {limit}"
        else:
            options = f"--auto --silent --proof-object --tstp-format --cpu-limit={limit + 1}"
        return [self._program, *options.split()]

    def start(self, encoding: Encoding, seconds: float) -> Child:
        def run() -> None:
            with tempfile.TemporaryFile() as problem:  # it has no name, and holds no data or schema names
                problem.write(syntax.tptp(encoding).encode())
                problem.seek(0)
                os.dup2(problem.fileno(), 0)
                os.dup2(1, 2)
                os.execv(self._program, self.command(seconds))

        self._output = b""
        return self._fork(run)

    def read(self, data: bytes) -> Answer | None:
        self._output += data
        if data:
            return None
        output = self._output.decode(errors="replace")
        status, core = read_tptp_answer(output)
        first_line = output.strip().partition("\n")[0]
        # A prover at work begins with a comment. One that rejects its options would lose every race unnoticed.
        if status == Status.UNKNOWN and first_line and first_line[0] not in "%#" and not self._has_warned:
            self._has_warned = True
            _logger.warning("the prover %s failed, and said: %.200r", self._program, first_line)
        return Answer(status, tuple(core), self.name)


def racer(name: str, program: str) -> Racer:
    return Z3() if name == "z3" else Cvc5(name) if name == "cvc5" else TptpProver(name, program)
