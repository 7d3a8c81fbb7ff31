"""Each of the demo's checks can fail."""

import pytest

from syspool._demo_audit import Audit, Event, Message

A1, B1, A2, B2 = WRITTEN = [Event(1, 1), Event(2, 2), Event(1, 3), Event(2, 4)]


def stream(*events, versions="oonnn"):
    return [
        Message(event, version == "n") for event, version in zip(events, versions, strict=False)
    ]


def test_executions_may_overtake_each_other():
    assert Audit(WRITTEN, stream(B1, B2, A1, A2), WRITTEN, taken_over=True).faults() == []


def test_the_new_version_must_take_over():
    (found,) = Audit(WRITTEN, stream(*WRITTEN), WRITTEN, taken_over=False).faults()
    assert "never took over" in found


@pytest.mark.parametrize(
    ("messages", "projected", "fault"),
    [
        (stream(A1, B1, A2), WRITTEN, "1 of 4 events did not reach the stream"),
        (stream(*WRITTEN), [A1, B1], "2 of 4 events did not reach noetl.event"),
        (stream(*WRITTEN, B2), WRITTEN, "the stream holds 1 repeated"),
        (stream(*WRITTEN), [*WRITTEN, Event(9, 9)], "noetl.event holds 1 repeated or unknown"),
        (stream(A2, B1, A1, B2), WRITTEN, "out of order"),
        (stream(*WRITTEN, versions="nnnn"), WRITTEN, "published nothing"),
    ],
)
def test_a_fault_is_named(messages, projected, fault):
    (found,) = Audit(WRITTEN, messages, projected, taken_over=True).faults()
    assert fault in found
