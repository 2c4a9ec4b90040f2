"""Ask and tell, the choice of points, and the stop rule."""
