"""The `pdeopt` command."""
