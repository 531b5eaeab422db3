"""What is loaded, where the user is, and the moves from there. Nothing here prints."""
