"""Does the time stepper agree with an eigenvalue?"""
