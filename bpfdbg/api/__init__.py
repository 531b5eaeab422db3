"""The Python API, for testing filters from pytest. It is a promise: it may grow, but what is here never changes.

`bpfdbg.__all__` lists its names. `functions` and `session` have what users call, `values` what they get back, `ebpf` a
program with its maps, and `state` the debugger behind each call.
"""
