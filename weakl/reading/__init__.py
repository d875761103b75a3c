"""Read files as people save them. What is ambiguous is refused, with the key that settles it."""
