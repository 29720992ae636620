"""The passes over rows with holes as kernels, in float64. `backend.missing` has their formulas."""
