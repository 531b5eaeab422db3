"""Files to packets, and packets to the bytes that a filter sees."""
