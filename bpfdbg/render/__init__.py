"""Results as styled lines. Nothing here writes anywhere; the shell does that."""
