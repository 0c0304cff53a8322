"""The steps of the sections on one subject each. `story` puts them in order."""
