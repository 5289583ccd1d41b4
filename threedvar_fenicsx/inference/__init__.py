"""From a response and readings to an answer: the fit, estimates and error bars."""
