"""The lock on what other libraries keep once for the whole process.

HDF5 crashes if two threads enter it. Matplotlib's settings and the warning filters are changed and put back
by whoever uses them, so two threads would put back each other's.
"""

import threading

EXCLUSIVE = threading.RLock()
