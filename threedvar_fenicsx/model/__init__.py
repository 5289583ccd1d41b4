"""From UFL forms to affine terms, the correction space and the sensors."""
