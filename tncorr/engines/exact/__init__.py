"""The engine on the Liouvillian of all the states that the start can reach."""
