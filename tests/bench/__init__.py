"""The benchmark. README.md in this directory has the method and the figures."""
