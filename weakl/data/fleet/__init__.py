"""What a fleet's rows show: each site's status, its cohort, its grid and its donors."""
