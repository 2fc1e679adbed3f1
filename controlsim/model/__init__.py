"""Variables, equations, smooth functions and checks."""
