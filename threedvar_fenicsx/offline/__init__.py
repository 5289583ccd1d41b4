"""The offline phase: greedy bases, sensor placement, coercivity bounds, projection."""
