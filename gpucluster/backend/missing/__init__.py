"""The passes over rows with missing values, which hold NaN."""
