"""Running commands, from a script or from the prompt, and writing their answers."""
