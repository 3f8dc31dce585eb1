"""The limits on a sweep's size. What is past them is refused before anything is built."""

MAX_TRIALS = 1_000_000  # of all setups together
MAX_SETTINGS = 10_000  # that one table of options crosses to
MAX_CHECKPOINTS = 10_000  # each is a fit, a controller and a score, and the trial stores them all
MAX_JOBS = 1_024
MAX_SEED = 2**64
MAX_NESTING = 20  # of lists and tables in an option's value
