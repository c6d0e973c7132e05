"""Which task a worker takes next."""

from types import SimpleNamespace

from dsbbench.harness.workers.task_queue import TaskQueue


def task(target, method, seed):
    target, method = SimpleNamespace(identity=target), SimpleNamespace(identity=method)
    return SimpleNamespace(target=target, method=method, seed=seed)


def test_workers_keep_to_their_own_targets_until_none_is_left():
    queue = TaskQueue([task(t, m, seed) for m in "xy" for t in "abc" for seed in (0, 1)])
    last, taken = [None, None], ["", ""]
    while queue:
        worker = len(queue) % 2
        new = last[worker] = queue.take(last[worker])
        taken[worker] += f"{new.target.identity}{new.method.identity}{new.seed} "
    assert taken == ["ax0 ax1 ay0 ay1 cx0 cx1 ", "bx0 bx1 by0 by1 cy0 cy1 "]
    assert queue.take(last[0]) is None
