"""What does the population do in the long run?"""
