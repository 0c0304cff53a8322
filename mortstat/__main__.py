"""``python -m mortstat``."""

import sys

from mortstat.report.cli import main

if __name__ == "__main__":
    sys.exit(main())
