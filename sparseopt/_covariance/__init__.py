"""The diagonal of the inverse of the normal equations, with unidentified unknowns marked."""
