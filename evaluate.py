"""Report on saved runs: `python evaluate.py --help`. Also installed as `taskexp evaluate`."""

import sys

from agents.cli.main import main

if __name__ == "__main__":
    sys.argv.insert(1, "evaluate")
    sys.exit(main())
