"""Is there a periodic orbit, and is it stable?"""
