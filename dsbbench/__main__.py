"""``python -m dsbbench`` is the dsbbench command."""

import sys

from dsbbench.cli import main

sys.exit(main())
