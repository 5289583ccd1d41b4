"""Small tools that every layer uses: parameters, coefficient trees, errors, the greedy loop."""
