"""A fleet's data, taken apart by site without ever being held whole."""
