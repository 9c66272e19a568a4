"""The model under both engines: a system of latent equations, as plain arrays.

Equation j is z_j = x_j'b_j + e_j. A response rule turns its data into bounds on z_j, a mask
says on which rows it is observed, and the errors of a row are jointly normal or Student t.
"""
