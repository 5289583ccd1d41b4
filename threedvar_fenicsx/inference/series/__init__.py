"""Time series: the timeline, the smoother and the filter, for any system that steps in time."""
