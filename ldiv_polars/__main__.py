import sys

from ldiv_polars.cli import main

if __name__ == "__main__":
    sys.exit(main())
