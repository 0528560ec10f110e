"""The `pleass` command. It is a package of its own so that `--help` loads no heavy library."""
