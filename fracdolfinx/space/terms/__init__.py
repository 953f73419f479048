"""The terms of the equation, assembled one by one."""
