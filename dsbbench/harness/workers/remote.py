"""What runs on a Dask worker. Each of its threads supervises a process, as a local seat does."""

import importlib
import os
import threading
from functools import cache
from pathlib import Path

from dsbbench.core.errors import InputError
from dsbbench.core.version import __version__
from dsbbench.harness.fingerprints.digest import digest
from dsbbench.harness.storage.provenance import library_versions
from dsbbench.harness.workers.devices import Hardware, Seat
from dsbbench.harness.workers.gpus import Gpus, find_gpus
from dsbbench.harness.workers.supervisor import Supervisor, default_memory_limit
from dsbbench.harness.workers.task import Task
from dsbbench.store.record import Record

_supervisors: dict[int, tuple[str, Supervisor]] = {}


def inspect(ours: dict[str, str], wants_gpu: bool) -> Gpus:
    """This worker's GPUs, if they are wanted. It raises if its software is not the caller's."""
    theirs = software(*(name for name in ours if name != "dsbbench"))
    differing = [name for name in ours if ours[name] != theirs[name]]
    if differing:
        pairs = ", ".join(f"{x} {theirs[x]} (here {ours[x]})" for x in differing)
        raise InputError(f"it has {pairs}; install the same versions everywhere")
    return find_gpus() if wants_gpu else Gpus()


def run_task(
    task: Task, token: str, hardware: Hardware, memory_limit: int | None, ours: dict[str, str]
) -> list[Record]:
    """A record for each cell. It raises if the fault is this worker's, and not the cells'."""
    from distributed import get_worker

    threads, on_gpu = get_worker().state.nthreads, hardware.device == "gpu"
    # Checked with every task, since workers may join at any time.
    gpus = inspect(ours, on_gpu)
    if on_gpu and not gpus.names:
        raise InputError(gpus.fault or "it has no GPU")
    if on_gpu and threads > 1:
        raise InputError("on GPUs, start one Dask worker per device, with --nthreads 1")
    thread = threading.get_ident()
    owner, supervisor = _supervisors.get(thread, (None, None))
    if supervisor is None or owner != token:
        if supervisor is not None:
            supervisor.close()
        supervisor = Supervisor(Seat(hardware), memory_limit or default_memory_limit(threads))
        _supervisors[thread] = (token, supervisor)
    records = list(supervisor.run(task))
    if records and supervisor.phase == "start":
        raise InputError(f"its process does not start: {records[-1].row['message']}")
    return records


def close_supervisors(token: str) -> None:
    for owner, supervisor in list(_supervisors.values()):
        if owner == token:
            supervisor.close()


def software(*others: str) -> dict[str, str]:
    """The versions that every machine of a run must share."""
    return library_versions(*others) | {"dsbbench": _own_version()}


@cache
def _own_version() -> str:
    sources = {}
    for package in map(
        importlib.import_module, ("dsbbench", "dsbbench.baselines", "dsbbench.targets")
    ):
        root = Path(package.__file__ or os.curdir).parent
        for path in (*root.rglob("*.py"), *root.rglob("*.npz"), *root.rglob("*.csv")):
            name = f"{package.__name__}/{path.relative_to(root).as_posix()}"
            sources[name.replace(".", "/")] = path.read_bytes()
    return f"{__version__}+{digest(sources)}"
