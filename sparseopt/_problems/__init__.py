"""Problems in canonical form: real, well scaled, and able to check an answer."""
