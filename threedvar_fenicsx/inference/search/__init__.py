"""The least sum of squares in the unit cube. Nothing here knows what the squares mean."""
