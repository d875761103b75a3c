"""A model in service, of one series or of many sites: its ledger, its blocks, and all that changes them."""
