"""Running a job: what every run shares, then each kind."""
