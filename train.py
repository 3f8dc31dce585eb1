"""Explore, fit and score: `python train.py --help`. Also installed as `taskexp train`."""

import sys

from agents.cli.main import main

if __name__ == "__main__":
    sys.argv.insert(1, "train")
    sys.exit(main())
