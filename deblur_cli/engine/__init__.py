"""The four stages: analyse, decide, render and describe. Each returns a frozen value."""
