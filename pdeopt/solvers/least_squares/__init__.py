"""The semismooth least-squares method of Kanzow and Petra (2004)."""
