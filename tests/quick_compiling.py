"""XLA's flags for the tests, most of which spend longer compiling than running."""

from importlib.metadata import version

# They halve the time to compile, but networks then run more slowly than in a worker.
FLAGS = (
    "--xla_cpu_multi_thread_eigen=false --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
    # Later releases have dropped this flag, and XLA aborts at one that it does not know.
    + " --xla_cpu_use_fusion_emitters=false"
    * version("jaxlib").startswith("0.10.")
)
