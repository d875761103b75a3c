"""What a job says, and the one that `weakl init` writes."""
