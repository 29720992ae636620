"""The passes over incomplete rows as kernels, in float64. `backend.missing` has their formulas."""
