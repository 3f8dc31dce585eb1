"""What is kept on disk: saved agents, the run store, and the output files of commands.

Everything is read through `fields.Fields`, which names a field that is damaged. Everything is
written through `files`, so that a file is whole or absent.
"""
