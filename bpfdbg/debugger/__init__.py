"""What is loaded, where the user is, and the moves from there. Nothing here prints.

Start with `debugger`, the state of a session. Its `timeline` holds the position, and `replay`, which belongs to the
timeline, is the only thing that runs the capture's packets. Only `programs` knows which machines there are.
`expressions` reads what follows `print` and `if`, and `evaluating` gives its value at the position.
"""
