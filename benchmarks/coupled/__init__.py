"""Flow control, and designs under several load cases."""
