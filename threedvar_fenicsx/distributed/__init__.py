"""Vectors and cells that are spread over MPI ranks."""
