"""SciPy's signatures and conventions, translated to the engine."""
