"""Reading observations from files as people save them, a line at a time."""
