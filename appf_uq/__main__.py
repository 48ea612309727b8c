import sys

from appf_uq.cli import main

if __name__ == "__main__":
    sys.exit(main())
