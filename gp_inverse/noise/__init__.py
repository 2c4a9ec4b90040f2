"""How measurements scatter about the simulator's outputs."""
