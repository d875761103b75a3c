"""What adapts a forecast to recent errors."""
