"""What `weakl init` and `weakl.fit` make of the data. Where a guess could be wrong and still run, they ask."""
