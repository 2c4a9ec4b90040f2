import sys

from gp_inverse.cli import main

if __name__ == "__main__":
    sys.exit(main())
