"""For the tests' Python processes, which would each spend a second on collecting garbage."""

import atexit
import gc

gc.set_threshold(50_000)  # importing torch and compiling make many objects that stay
atexit.register(gc.freeze)
