"""`python -m fracdolfinx` is the `fracdolfinx` command."""

import sys

from fracdolfinx.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
