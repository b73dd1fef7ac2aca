"""Stage: simulate points once, and keep their labels."""
