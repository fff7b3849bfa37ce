"""What `nur check` leaves on a terminal of 24 lines. The checks have tests of their own."""

import pytest

from nur_async.cli import check
from nur_async.services.checking import Checkup, Finding, Verdict

FAULT = Finding("antenna 2", Verdict.FAULT, "no antenna is connected; check its cable")
WARNING = Finding("power", Verdict.WARNING, "the power is very low")
UNTRIED = [Finding(f"habit {n}", Verdict.UNTRIED, "it needs a hand", True) for n in range(30)]


@pytest.fixture
def checked(cli, monkeypatch):
    def run(findings, style):
        async def checkup(url, *, on_finding, **options):
            for finding in findings:
                on_finding(finding)
            return Checkup(info=None, findings=tuple(findings))

        monkeypatch.setattr(check, "checkup", checkup)
        return cli("check", "sim://", "--format", style).out.splitlines()

    return run


def test_what_is_wrong_is_said_again_at_the_end_with_the_faults_last(checked):
    *_, warning, fault = checked([FAULT, WARNING, *UNTRIED], "table")
    assert WARNING.message in warning and FAULT.message in fault


def test_nothing_is_repeated_for_a_program_or_for_a_good_reader(checked):
    assert len(checked([FAULT, WARNING, *UNTRIED], "jsonl")) == 32
    assert "habit 29" in checked(UNTRIED, "table")[-1]


@pytest.mark.parametrize("written", [[FAULT], [WARNING], []])
def test_a_check_that_a_closed_pipe_cuts_short_has_not_passed(cli, monkeypatch, written):
    async def checkup(url, *, on_finding, **options):
        for finding in written:
            on_finding(finding)
        raise BrokenPipeError

    monkeypatch.setattr(check, "checkup", checkup)
    assert cli("check", "sim://").status == 1
