import contextlib
import gc
import importlib
import os
import tempfile
from pathlib import Path

import quick_compiling
from hypothesis import settings

from dsbbench.harness.workers.devices import dispatch_inline

# The tests leave the user's own caches and references alone, and share compilations.
_SCRATCH = Path(tempfile.gettempdir()) / f"dsbbench-tests-{os.environ.get('USER', 'user')}"
os.environ.setdefault("DSBBENCH_HOME", str(_SCRATCH))
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_SCRATCH / "compiled"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# One thread, as in a worker: the tests run side by side, and their digits do not follow the cores.
for name in ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ.setdefault("XLA_FLAGS", quick_compiling.FLAGS)
dispatch_inline()

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """ArviZ's first import of a day writes a file, and fails if two workers write it at once."""
    if config.getoption("numprocesses", None):
        with contextlib.suppress(ImportError):
            importlib.import_module("arviz")


def pytest_collection_finish():
    """Each switch of precision collects garbage, and would walk every library imported so far."""
    gc.collect()
    gc.freeze()
