"""``python -m magic_unfold``."""

import sys

from magic_unfold.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
