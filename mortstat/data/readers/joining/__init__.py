"""The last step: checking what was counted, and bringing deaths and exposures to one grid."""
