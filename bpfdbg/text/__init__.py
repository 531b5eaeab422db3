"""Text that belongs to neither machine: reading what people paste, and showing it safely.

Start with `source`, which decodes bytes and places errors. `magic` tells binary files that are given by mistake,
`cleanup` undoes what travel does to a paste, and `comments` parts comments from code.

`c` is the front end for constants and expressions, which `expression` offers to commands and `tree` evaluates.
`addresses` reads the MAC addresses in expressions and in the keys of maps.

`hexdump` reads packets, from rows with offsets (`hexrows`), from bare digits (`barehex`) or as a language prints them
(`printedbytes`), and `framing` judges which header they start with.

`styled` is every line on its way out.
"""
