import os
from functools import partial

import pytest

from eqx_impl import InputError, RunError
from eqx_impl._support.processes import side_by_side


def count(number, tick):
    for _ in range(number):
        tick()
    return number


def endless(tick):
    while True:
        tick()


def refuse(tick):
    raise InputError("no")


def die(tick):
    os._exit(9)


@pytest.mark.slow
def test_results_keep_their_order_and_every_tick_arrives():
    ticks = []
    assert side_by_side([partial(count, 7), partial(count, 2)], lambda: ticks.append(1)) == [7, 2]
    assert len(ticks) == 9


@pytest.mark.parametrize(("job", "error"), [(refuse, InputError), (die, RunError)])
@pytest.mark.slow
def test_a_failure_stops_the_other_jobs(job, error):
    with pytest.raises(error):
        side_by_side([endless, job], lambda: None)
