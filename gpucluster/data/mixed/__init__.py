"""Tables with categories and periodic columns: what each column is, and how it reaches a pass."""
