"""Rows spread over MPI ranks. Every rank runs the same solver on the same n-vectors."""
