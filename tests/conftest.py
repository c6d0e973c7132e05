import os
import tempfile
from pathlib import Path

from hypothesis import settings

# The tests leave the user's own caches and references alone, and share compilations.
_SCRATCH = Path(tempfile.gettempdir()) / f"dsbbench-tests-{os.environ.get('USER', 'user')}"
os.environ.setdefault("DSBBENCH_HOME", str(_SCRATCH))
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_SCRATCH / "compiled"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
