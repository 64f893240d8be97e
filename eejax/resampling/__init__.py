"""The bootstrap, the jackknife and the other corrections for few clusters."""
