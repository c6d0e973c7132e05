"""Which task a worker takes next."""

from types import SimpleNamespace

from dsbbench.harness.planning.plan import make_plan
from dsbbench.harness.planning.suite import load_suite
from dsbbench.harness.workers.devices import Hardware
from dsbbench.harness.workers.task_queue import TaskQueue


def task(target, method, seed, grid=0):
    target, method = SimpleNamespace(identity=target), SimpleNamespace(identity=method)
    return SimpleNamespace(target=target, method=method, seed=seed, grid=grid)


def test_workers_keep_to_their_own_targets_until_none_is_left():
    queue = TaskQueue([task(t, m, seed) for m in "xy" for t in "abc" for seed in (0, 1)])
    last, taken = [None, None], ["", ""]
    while queue:
        worker = len(queue) % 2
        new = last[worker] = queue.take(last[worker])
        taken[worker] += f"{new.target.identity}{new.method.identity}{new.seed} "
    assert taken == ["ax0 ax1 ay0 ay1 cx0 cx1 ", "bx0 bx1 by0 by1 cy0 cy1 "]
    assert queue.take(last[0]) is None


def test_grids_start_in_their_order_though_a_later_one_has_the_workers_own_pair():
    queue = TaskQueue([task(t, "x", 0, grid) for grid in (1, 0) for t in "abc"])
    last, taken = None, []
    while last := queue.take(last):
        taken.append(f"{last.grid}{last.target.identity}")
    assert taken == ["0a", "0b", "0c", "1c", "1a", "1b"]


def test_the_gpu_suite_reaches_lgcp_before_its_small_budgets():
    queue = TaskQueue(make_plan(load_suite("gpu"), Hardware("gpu")).tasks)
    last, budgets = None, []
    while last := queue.take(last):
        budgets.append(last.budget.amount)
    assert budgets == 24 * [1e6] + 9 * [1e4] + 4 * [2e5] + 24 * [1e5] + 9 * [1e3]
