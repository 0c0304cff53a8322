"""The deaths-and-exposures surface and its readers."""
