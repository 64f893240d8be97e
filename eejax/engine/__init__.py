"""What a user calls on an equation."""
