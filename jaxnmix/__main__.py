"""`python -m jaxnmix` is the `jaxnmix` command."""

import sys

from jaxnmix.cli import main

if __name__ == "__main__":
    sys.exit(main())
