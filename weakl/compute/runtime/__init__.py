"""Where searches run and are stored: the scheduler, its engines, the run folder and job submission."""
