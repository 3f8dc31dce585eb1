"""Explore, fit and score: `python train.py --help`. Also installed as `taskexp train`."""

import sys

from agents.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
