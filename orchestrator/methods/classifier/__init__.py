"""``method: classifier``. A model that the study names learns the simulator's yes or no."""
