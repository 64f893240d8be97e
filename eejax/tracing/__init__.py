"""From a user's function to a frozen program."""
