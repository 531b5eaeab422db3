"""What a program reads and compares, told with no packet: the notes of `disassemble -v`.

Start with `notes`. It names what an instruction does on each way there, and says nothing unless every way gives a name.

    formulas     a number as a sum of input bits, and an address
    headers      the headers that a way's tests have established, and where in them an offset lies
    ways         all that is known on one way through the program
    rules        what each instruction does to that, and `helpers` what a call of a helper does
    following    every way, with those that are alike merged so that it ends
    wording      an instruction on one way, in words

The verifier's own walk does not serve: it knows how large a number is but not what it is made of, and it stops at the
first mistake.
"""
