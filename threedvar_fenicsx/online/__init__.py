"""The reduced model and its file. Needs neither FEniCSx nor MPI."""
