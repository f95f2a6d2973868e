"""What are the eigenvalues of a linear system with delays?"""
