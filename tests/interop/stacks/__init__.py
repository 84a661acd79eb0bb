"""The programs that the relay is tested against."""
