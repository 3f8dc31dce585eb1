"""From a name on the command line to a user's object, env or task, and to the code behind it.

`references` and `environments` are the ways in. `project` runs a user's modules, which `sources`
reads, `import_graph` follows, and `libraries` tells from installed packages.
"""
