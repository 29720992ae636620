"""The passes over rows with holes as kernels, in float64. `backend.holes` has their formulas."""
