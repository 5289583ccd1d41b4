"""The offline phase for a model with a mass."""
