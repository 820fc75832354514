"""The package's top-level modules: ranks, signals, failures and memory."""
