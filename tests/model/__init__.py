"""The checks of a problem's statement."""
