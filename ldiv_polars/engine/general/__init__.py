"""The search for every rule that is not the paper's problem, with its lower bound."""
