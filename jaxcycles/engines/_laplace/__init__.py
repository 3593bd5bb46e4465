"""Any smooth map with normal noise, seen with any error: Laplace's method, and quadrature."""
