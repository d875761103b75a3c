"""The steps of the chain. Each fills in its columns of the record, for the rows that a replay has opened."""
