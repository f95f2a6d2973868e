"""What does a result say, in words?"""
