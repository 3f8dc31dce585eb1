"""Other tools, set up to do the job that a benchmark gives to ours."""
