"""What is kept on disk: saved agents, the run store, and files written whole."""
