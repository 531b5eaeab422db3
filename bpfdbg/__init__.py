"""A debugger for classic BPF."""

__version__ = "1.0.0"
