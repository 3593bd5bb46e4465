"""`fit`, `infer`, and what follows from either."""
