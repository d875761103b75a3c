"""What `Fleet` does with its blocks of sites: its index, its updates, its issues and its totals."""
