"""The provers, their race, and the farm's processes."""

import contextlib
import os
import re
import select
import shutil
import signal
import time
from pathlib import Path

import pytest

from blockaid.query.logic.formula import And, Atom, Attr, BasicQuery, Const, Op, Or, Row
from blockaid.query.logic.policy import Conclusion, Key, Reference, Rule, Theory
from blockaid.solverfarm.certify.encoding import Encoder
from blockaid.solverfarm.certify.problem import Premise, Problem, TooHard, of_question
from blockaid.solverfarm.certify.provers import Status, TptpProver, racer, read_tptp_answer
from blockaid.solverfarm.certify.race import finishers, race
from blockaid.solverfarm.messages import Options
from blockaid.solverfarm.search import counterexample
from blockaid.solverfarm.search.budget import Budget
from blockaid.solverfarm.search.chase import Chase, Effort
from blockaid.solverfarm.search.proposer import Proposer
from blockaid.solverfarm.search.rulebook import Rulebook
from harness.proxies import running_proxy
from tests.proxy.gate.conftest import CALENDAR, Client
from tests.solverfarm import projects
from tests.solverfarm.offers import THEORY, decide, question

OUTPUTS = Path(__file__).with_name("prover_outputs")
PROVERS = [
    "z3",
    "cvc5",
    *(
        pytest.param(name, marks=pytest.mark.skipif(not shutil.which(name), reason=f"{name} is not on PATH"))
        for name in ("eprover", "vampire")
    ),
]
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


def encoded(bound):
    return Encoder(THEORY, {}, of_question(question(bound))[0]).encode(labels=True)


@contextlib.contextmanager
def started(*racers):
    try:
        yield racers
    finally:
        for one in racers:
            one.stop()


def script(folder, body):
    path = folder / "prover"
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return TptpProver("eprover", str(path))


def own_verdict(prover, encoding):
    """What the prover's process wrote, or None if it ended without a verdict."""
    pipe, output, answer = prover.start(encoding, 2).output, b"", None
    while answer is None:
        assert select.select([pipe], (), (), 60)[0]
        output += (data := os.read(pipe, 1 << 16))
        answer = prover.read(data)
    prover.finish(has_answered=bool(data))
    if not isinstance(prover, TptpProver):
        return answer.status if data else None
    found = re.search(rb"SZS status (\w+)", output)
    return "unsat" if answer.status == Status.UNSAT else found and found[1].decode()


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def descendants(pid):
    children = [
        int(child) for task in Path(f"/proc/{pid}/task").iterdir() for child in (task / "children").read_text().split()
    ]
    return children + [grandchild for child in children for grandchild in descendants(child)]


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


@pytest.mark.parametrize("name", PROVERS)
def test_each_prover_wins_a_race_and_the_loser_is_killed(name, tmp_path):
    loser = script(tmp_path, "exec sleep 60")
    with started(loser, racer(name, shutil.which(name) or "")) as racers:
        encoding = encoded(50)
        with contextlib.closing(finishers(racers, encoding, 30, together=True)) as answers:
            answer, pid = next(answers), loser.child.pid
            assert is_running(pid)
        assert not is_running(pid)
    assert (answer.status, answer.prover) == ("unsat", name)
    assert THEORY.views[1] in [encoding.labelled[label] for label in answer.core]


@pytest.mark.parametrize("name", PROVERS)
def test_no_prover_proves_what_is_not_compliant(name):
    """The prover must say itself that it has no proof, since a race reports a time-out or a crash as unknown too."""
    with started(racer(name, shutil.which(name) or "")) as (prover,):
        assert own_verdict(prover, encoded(100)) == "unsat"
        assert own_verdict(prover, encoded(101)) in (
            "sat",
            "unknown",
            "Satisfiable",
            "GaveUp",
            "ResourceOut",
            "Timeout",
        )


def test_a_staggered_racer_is_not_started_once_the_race_is_won(tmp_path, monkeypatch):
    monkeypatch.setattr("blockaid.solverfarm.certify.race.STAGGER", 30)
    with started(racer("z3", ""), script(tmp_path, f"touch {tmp_path}/ran")) as racers:
        assert race(racers, encoded(50), 60).prover == "z3"
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "body", ["exec sleep 60", "echo '% SZS status GaveUp'", "echo '% SZS status Unsatisfiable'", "kill -9 $$"]
)
def test_silence_surrender_a_cut_proof_and_a_crash_are_unknown(tmp_path, body):
    with started(script(tmp_path, body)) as racers:
        assert race(racers, encoded(50), 0.3).status == "unknown"


@pytest.mark.parametrize(("output", "warnings"), [("User error: no such option", 1), ("% Time limit reached!", 0)])
def test_a_prover_that_cannot_work_is_reported_once(tmp_path, caplog, output, warnings):
    with started(script(tmp_path, f"echo; echo '{output}'; exit 1")) as racers:
        assert [race(racers, encoded(50), 30).status for _ in range(2)] == ["unknown", "unknown"]
    assert [output in message and str(tmp_path) in message for message in caplog.messages] == [True] * warnings


@pytest.mark.parametrize(("small_core", "premises"), [(3, {4}), (5, {0, 1, 2, 3, 4})])
def test_the_provers_get_a_while_to_find_a_smaller_core(tmp_path, monkeypatch, small_core, premises):
    monkeypatch.setattr("blockaid.solverfarm.certify.race.STAGGER", 30)
    everything = "".join(f"file('x', l{number})" for number in range(99))
    script(tmp_path, f'echo "% SZS status Unsatisfiable"; echo "{everything}"; echo "% SZS output end"')
    provers = (("eprover", str(tmp_path / "prover")), ("z3", ""))
    options = Options(provers, timeout=30, chase=False, small_core=small_core, core_deadline=30)
    asked = projects.question(4, *((number, number, 7) for number in range(5)))
    with contextlib.closing(Proposer(projects.THEORY, options)) as proposer:
        proposal = next(proposer.findings(*of_question(asked), asked))
        assert len(proposal.proof.premises) == 5
        assert proposer.smaller_core(proposal).premises == premises


def test_a_killed_z3_is_replaced():
    with started(racer("z3", "")) as racers:
        os.kill(racers[0].child.pid, signal.SIGKILL)
        race(racers, encoded(50), 30)
        assert race(racers, encoded(50), 30).status == "unsat"


@pytest.mark.parametrize(
    ("output", "status"),
    [
        ("vampire-unsat", "unsat"),
        ("vampire-5.1-unsat", "unsat"),
        ("vampire-sat", "sat"),
        ("vampire-timeout", "unknown"),
        ("eprover-unsat", "unsat"),
    ],
)
def test_real_outputs_on_our_formulas_are_read(output, status):
    found, core = read_tptp_answer((OUTPUTS / f"{output}.txt").read_text())
    assert found == status
    views = [source for label, source in encoded(50).labelled.items() if label in core and isinstance(source, Rule)]
    assert views == ([THEORY.views[1]] if status == "unsat" else [])


@pytest.mark.parametrize(("chase", "refuter"), [(True, "chase"), (False, "bounded tables")])
def test_a_counterexample_ends_the_race(chase, refuter):
    assert decide(100, chase=chase).outcome == "proved"
    ruling = decide(101, chase=chase)
    assert (ruling.outcome, ruling.prover) == ("refuted", refuter)


def test_the_race_takes_over_when_the_chase_runs_out_of_budget(monkeypatch):
    def exhausted(_):
        raise TooHard

    monkeypatch.setattr(Chase, "run", exhausted)
    assert decide(50).outcome == "proved"


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_the_proxy(server, calendar, stop):
    with running_proxy(CALENDAR / "policy", server, calendar, toml="[solver]\nstart_together = true") as proxy:
        with Client(proxy.connect()) as client:
            assert client.allows("SELECT * FROM offers WHERE price < 50")
        assert eventually(lambda: "provers z3, cvc5" in proxy.output)
        assert eventually(lambda: len(descendants(proxy.pid)) >= 4)
        family = descendants(proxy.pid)
        proxy.process.send_signal(stop)
        proxy.process.wait(30)
        assert eventually(lambda: not any(map(is_running, family)))


def test_a_column_that_a_premise_constrains_stands_for_no_other():
    def row(alias, key):
        return And((Row(alias, "t"), Atom(Op.EQUAL, (Attr(alias, "id"), Const("num", key)))))

    links = tuple((Attr(9, column), Attr(0, column)) for column in "ab")
    theory = Theory(views=(Rule("first", row(0, 1), (Conclusion(row(9, 1), links),)),), keys=(Key("t", ("id",)),))
    either = Or(tuple(Atom(Op.EQUAL, (Attr(0, "id"), Const("num", key))) for key in (1, 2)))
    query = BasicQuery((Attr(0, "a"), Attr(0, "b")), And((Row(0, "t"), either)))
    for column in "ab":
        alike = [And((*row(0, key).parts, Atom(Op.EQUAL, (Attr(0, column), Const("num", 5))))) for key in (1, 2)]
        problem = Problem(query, tuple(Premise(fact, 0, 0, origin) for origin, fact in enumerate(alike)), ())
        with started(racer("z3", "")) as racers:
            assert race(racers, Encoder(theory, {}, problem).encode(), 30).status != "unsat"


def test_the_chase_ties_off_a_cycle_of_foreign_keys():
    theory = Theory(
        keys=(Key("t", ("id",)),),
        references=(Reference("t", ("parent",), "t", ("id",)),),
        not_null=(("t", "id"), ("t", "parent")),
    )
    query = BasicQuery((Attr(0, "id"),), Row(0, "t"))
    chase = Chase(Rulebook(theory), Problem(query, (), ()), Budget(), Effort.EXHAUSTIVE)
    assert counterexample.is_counterexample(chase, chase.run())
