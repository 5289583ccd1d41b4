"""Users' files of readings, positions and noise, as people save them."""
