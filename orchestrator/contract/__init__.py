"""What the loop asks of a task and of its simulator. ``task.py`` declares every member."""
