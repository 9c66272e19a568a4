"""Special functions, random draws and small linear algebra, in pure JAX.

Everything here can be jitted and vmapped, and follows the precision of its inputs.
"""
