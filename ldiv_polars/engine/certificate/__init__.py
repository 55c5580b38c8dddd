"""Lower bounds on r*, and the paper's tests that bring the largest radius within its factor of them."""
