"""Concurrent callers share a batch, and none waits for company or suffers for another."""

import asyncio

import pytest

from syspool_protocol.batching import MOST_IN_A_BATCH, Batcher


class Doubler:
    def __init__(self):
        self.batches = []

    async def __call__(self, numbers):
        self.batches.append(numbers)
        await asyncio.sleep(0)
        if 13 in numbers:
            raise ValueError("unlucky")
        return [2 * number if number >= 0 else KeyError(number) for number in numbers]


async def submit_all(batcher, numbers):
    return await asyncio.gather(*map(batcher.submit, numbers), return_exceptions=True)


async def test_a_lone_call_goes_at_once_and_a_crowd_in_bounded_batches():
    doubler = Doubler()
    batcher = Batcher(doubler)
    assert await batcher.submit(1) == 2
    numbers = range(100, 101 + MOST_IN_A_BATCH)
    assert await submit_all(batcher, numbers) == [2 * number for number in numbers]
    assert list(map(len, doubler.batches)) == [1, MOST_IN_A_BATCH, 1]


async def test_an_items_error_goes_to_its_caller_alone():
    one, refused, two = await submit_all(Batcher(Doubler()), [1, -1, 2])
    assert (one, type(refused), two) == (2, KeyError, 4)


@pytest.mark.parametrize(("split_on", "first"), [((), ValueError), (ValueError, int)])
async def test_a_failed_batch_is_split_only_where_one_item_may_be_to_blame(split_on, first):
    results = await submit_all(Batcher(Doubler(), split_on=split_on), [1, 13])
    assert list(map(type, results)) == [first, ValueError]


async def test_a_caller_that_gave_up_is_left_out():
    doubler = Doubler()
    batcher = Batcher(doubler)
    gone, staying = (asyncio.create_task(batcher.submit(number)) for number in (1, 2))
    await asyncio.sleep(0)
    gone.cancel()
    assert await staying == 4
    assert doubler.batches == [[2]]
