"""The cores and memory that this process may use, within a container or a batch job too."""

import contextlib
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil
from filelock import BaseFileLock, FileLock, Timeout

_OWN_GROUPS = Path("/proc/self/cgroup")
_ALL_GROUPS = Path("/sys/fs/cgroup")
# Of a GPU's memory, and of the host's, for each of the workers that share it.
_GPU_WORKER_BYTES = 8 * 2**30
_held_cores: list[BaseFileLock] = []


def memory_size() -> int:
    """The machine's RAM in bytes, or the least that a control group allows."""
    limits = [psutil.virtual_memory().total]
    for group in _control_groups("memory"):
        limits += _numbers(group, "memory.max", "memory.high", "memory.limit_in_bytes")
    return int(min(limits))


def core_count() -> int:
    """The physical cores that this process may keep busy."""
    if not hasattr(os, "sched_getaffinity"):
        return psutil.cpu_count(logical=False) or os.cpu_count() or 1
    limits = [len(_cpu_of_each_core())]
    for group in _control_groups("cpu"):
        share = _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(share) == 2:
            # Rounded down: a worker that is throttled reports too long a time.
            limits.append(max(1, share[0] // share[1]))
    return min(limits)


def workers_per_gpu(gpus: int) -> int:
    """How many there is memory for. A GPU that is exclusive or partitioned is not shared."""
    rooms = [memory_size() // gpus]
    for line in ask_nvidia("memory.free,compute_mode,mig.mode.current") or [""]:
        free = re.fullmatch(r"(\d+) MiB, Default, (?:Disabled|\[N/A\])", line)
        rooms.append(int(free[1]) * 2**20 if free else 0)
    return max(1, min(rooms) // _GPU_WORKER_BYTES)


def ask_nvidia(fields: str) -> list[str]:
    """A line for each GPU that the driver sees, whether or not JAX can use it."""
    return printed_by("nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader").splitlines()


def printed_by(*command: str) -> str:
    """Nothing if the program is missing, fails or hangs."""
    try:
        return subprocess.check_output(
            command, stderr=subprocess.DEVNULL, errors="replace", timeout=60
        )
    except (OSError, subprocess.SubprocessError):
        return ""


def claim_cores(count: int) -> None:
    """Pin this process to cores that no other worker on the machine holds, if there are enough.

    The claims are file locks, so they end with the process, however it ends.
    """
    if not hasattr(os, "sched_setaffinity"):
        return
    claimed = []
    for core, cpu in sorted(_cpu_of_each_core().items()):
        lock = FileLock(Path(tempfile.gettempdir()) / f"dsbbench-core-{core}.lock", mode=0o666)
        try:
            lock.acquire(blocking=False)
        except (Timeout, OSError):
            continue
        _held_cores.append(lock)
        claimed.append(cpu)
        if len(claimed) == count:
            os.sched_setaffinity(0, claimed)
            return
    while _held_cores:
        _held_cores.pop().release()


def _cpu_of_each_core() -> dict[int, int]:
    return {_first_sibling(cpu): cpu for cpu in sorted(os.sched_getaffinity(0), reverse=True)}


def _first_sibling(cpu: int) -> int:
    """The lowest hardware thread of the same core."""
    try:
        listed = Path(f"/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list").read_text()
    except OSError:
        return cpu
    return int(listed.replace("-", ",").split(",")[0])


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of all above it, under cgroups v1 or v2.

    Slurm limits a group above ours, and a container shows its own group as the top one.
    """
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            top = _ALL_GROUPS / controller if controllers else _ALL_GROUPS
            own = PurePosixPath(name.lstrip("/"))
            yield from (top / group for group in (own, *own.parents))


def _numbers(group: Path, *files: str) -> list[int]:
    """The numbers in those of the files that exist. "max" and -1, for no limit, are left out."""
    words = []
    for name in files:
        with contextlib.suppress(OSError):
            words += (group / name).read_text().split()
    return [int(word) for word in words if word.isdigit()]
