"""``python -m h2flow``."""

import sys

from h2flow.cli import main

if __name__ == "__main__":
    sys.exit(main())
