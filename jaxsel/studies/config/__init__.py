"""What a config may hold, and reading one."""
