"""The columns of cells.csv, in order. docs/running.md explains each."""

from dsbbench.files.results import CELL_COLUMNS
from dsbbench.metrics.catalogue import FLOORED_METRICS

COLUMNS = [
    *CELL_COLUMNS,
    *("message", "stale", "track", "target_family", "method_family", "amortised", "dim"),
    *("samples", "target_options", "method_options", "work", "calibration_seconds"),
    "draw_evaluations",
    *(f"floor_{name}{part}" for name in FLOORED_METRICS for part in ("", "_sd")),
    *("reference_log_z", "reference_log_z_se", "reference_version"),
    *("method_version", "target_version"),
    *("settings_version", "moments", "diagnostics", "device", "device_name", "device_index"),
    *("threads", "precision", "device_memory_mb", "compile_cache", "versions", "commit"),
    *("target_tags", "preview_axes", "coverage", "finished", "measuring_version"),
    "sweep",
]
