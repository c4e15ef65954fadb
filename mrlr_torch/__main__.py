"""`python -m mrlr_torch` is the `mrlr` command."""

import sys

from mrlr_torch.cli import main

if __name__ == "__main__":
    sys.exit(main())
