"""The further analyses of a trial's plan."""
