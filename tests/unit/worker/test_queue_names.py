"""The names that stand for queue ids in NATS."""

import re

from hypothesis import example, given
from hypothesis import strategies as st

from syspool_protocol.queues import Queue, consumer_name, split_generation

QUEUES = st.builds(Queue, st.text("a.:_ *>1", max_size=3), st.sampled_from([None, "a", "a-1"]))


@given(QUEUES, QUEUES)
@example(Queue("x" * 999 + "a"), Queue("x" * 999 + "b"))
@example(Queue("flow:tg:x"), Queue("persistent://tg/flow/x"))
@example(Queue("a"), Queue("A"))
def test_two_queues_share_no_name(one, other):
    assert (one.subject == other.subject) == (one == other)
    assert (one.stream().lower() == other.stream().lower()) == (one == other)


@given(st.text(), st.none() | st.integers(0, 2**63 - 1))
@example("x_1" * 300, 2**63 - 1)
def test_names_are_short_and_plain_whatever_the_id_holds(text, generation):
    queue = Queue(text)
    assert re.fullmatch(r"syspool\.queue\.[0-9a-f]{40}", queue.subject)
    for name in (queue.stream(generation), consumer_name(text, generation)):
        assert re.fullmatch(r"[A-Za-z0-9_-]{1,128}", name)
    assert split_generation(queue.stream(generation)) == (queue.stream(), generation)
